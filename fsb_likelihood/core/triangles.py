"""Sums over triangles of multipoles, as quadratures.

(l1 l2 l3; 0 0 0)^2 is half the integral of P_l1 P_l2 P_l3, so the sum of a separable term over all
triangles is a product of correlation functions on Gauss-Legendre nodes: exact, and O(lmax^2).
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.special import eval_legendre, legendre_p_all

from ..runtime.arrays import FloatArray

# A coupling kernel as a polynomial in x = (ell + 1/2)^2: powers on the two linear legs and the vertex.
Kernel = dict[tuple[int, int, int], float]

_COSINE_SQUARED: Kernel = {
    (0, 0, 0): 0.5, (1, -1, 0): 0.25, (-1, 1, 0): 0.25, (-1, 0, 1): -0.5, (0, -1, 1): -0.5, (-1, -1, 2): 0.25,
}  # fmt: skip
_SHIFT: Kernel = {(0, 0, 0): -0.5, (1, -1, 0): -0.25, (-1, 1, 0): -0.25, (-1, 0, 1): 0.25, (0, -1, 1): 0.25}
_ONE: Kernel = {(0, 0, 0): 1.0}


def combine_kernels(*terms: tuple[float, Kernel]) -> Kernel:
    total: Kernel = defaultdict(float)
    for factor, kernel in terms:
        for powers, coefficient in kernel.items():
            total[powers] += factor * coefficient
    return dict(total)


# Each multiplies P1 P2, to be summed over the three places of the vertex.
KERNELS: dict[str, Kernel] = {
    "tree": combine_kernels((10 / 7, _ONE), (2.0, _SHIFT), (4 / 7, _COSINE_SQUARED)),  # 2 F2
    "quadratic": _ONE,
    "tidal": combine_kernels((1.0, _COSINE_SQUARED), (-1 / 3, _ONE)),
}


def placed_terms(kernel: Kernel, vertex: int) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Each coefficient with its powers on legs 0, 1 and 2, for the vertex on leg `vertex`."""
    for (first, second, own), coefficient in kernel.items():
        powers = [first, second]
        powers.insert(vertex, own)
        yield coefficient, tuple(powers)


def gauss_legendre(count: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights on [-1, 1], by Newton's method: far faster than an eigenvalue solver at this size."""
    angle = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    mu = np.cos(angle + 1 / (8 * (count + 0.5) ** 2 * np.tan(angle)))
    for _ in range(3):
        value = eval_legendre(count, mu)
        slope = count * (eval_legendre(count - 1, mu) - mu * value) / ((1 - mu) * (1 + mu))
        mu = mu - value / slope
    weights = 2 / ((1 - mu) * (1 + mu) * slope**2)
    return np.append(mu, -mu[: count // 2]), np.append(weights, weights[: count // 2])


def _flat_product(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """rows @ matrix as one product, so that a large matrix is read once."""
    flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    return (flat @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


class Quadrature:
    """Legendre transforms up to `lmax`, exact where the three multipoles add up to at most `degree`."""

    def __init__(self, lmax: int, *, degree: int | None = None) -> None:
        mu, weights = gauss_legendre((3 * lmax if degree is None else degree) // 2 + 1)
        self.lmax = lmax
        self.weights = weights / 2
        self.legendre = legendre_p_all(lmax, mu)[0]  # (n_ell, n_node)
        self.modes = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)

    def project(self, rows: FloatArray) -> FloatArray:
        """The sum over ell of rows P_ell(mu). Multipoles that no row uses cost nothing."""
        used = np.flatnonzero(rows.reshape(-1, rows.shape[-1]).any(axis=0))
        span = slice(used[0], used[-1] + 1) if used.size else slice(0, 0)
        return _flat_product(rows[..., span], self.legendre[span])

    def correlation(self, spectra: FloatArray) -> FloatArray:
        """The correlation function of each spectrum at the nodes."""
        return self.project(spectra * self.modes[: spectra.shape[-1]])

    def spectrum(self, correlations: FloatArray, n_ell: int | None = None) -> FloatArray:
        """The inverse of `correlation`, for the first `n_ell` multipoles."""
        return _flat_product(correlations * (4 * np.pi * self.weights), self.legendre[:n_ell].T)

    def couple(self, left: FloatArray, correlation: FloatArray, right: FloatArray) -> FloatArray:
        """left X right^T for projected rows, with X the 3j kernel of the spectrum behind `correlation`."""
        return (left * (self.weights * correlation)) @ right.T
