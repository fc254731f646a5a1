"""Mode coupling and the disconnected covariance: the seam between the back ends, and its ducc0 side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ..core.statistic import Leg, Statistic
from ..core.triangles import Quadrature
from ..runtime.arrays import FloatArray, IntArray
from ..runtime.errors import InputError
from .filters import tophat_filters
from .masks import Masks
from .plan import Plan

Spectra = Callable[[Leg, Leg], FloatArray]

_WORST_CONDITION = 1e6
_CACHE_BYTES = 5e8


@dataclass(frozen=True)
class Decoupling:
    matrix: FloatArray  # (n_band, n_ell): from a pseudo-spectrum to bandpowers
    window: FloatArray  # (n_band, n_ell): from a full-sky spectrum to bandpowers


def binning_matrix(edges: IntArray, lmax: int) -> FloatArray:
    return tophat_filters(edges, lmax=lmax) / np.diff(edges)[:, None]


def symmetric_blocks(count: int, block: Callable[[int, int], FloatArray]) -> FloatArray:
    """A symmetric matrix from its upper blocks."""
    upper = {(i, j): block(i, j) for i in range(count) for j in range(i, count)}
    matrix = np.block([[upper[i, j] if i <= j else upper[j, i].T for j in range(count)] for i in range(count)])
    return (matrix + matrix.T) / 2


class Coupling:
    """Band-sized products of Legendre transforms; no (ell, ell) matrix is ever formed."""

    def __init__(self, plan: Plan, masks: Masks, quadrature: Quadrature) -> None:
        self.plan, self.masks, self.quadrature = plan, masks, quadrature
        self.n_band = plan.active_edges.size - 1
        self.binning = binning_matrix(plan.padded_edges, plan.lmax)
        self._decoupling = cache(self._invert)

    def binned_coupling(self, first: int, second: int) -> FloatArray:
        """The mode-coupling matrix of two masks, binned on its left."""
        quadrature = self.quadrature
        rows = quadrature.project(self.binning) * self.masks.correlation(first, second)
        return quadrature.spectrum(rows) * quadrature.modes

    def _invert(self, first: int, second: int) -> Decoupling:
        coupling = self.binned_coupling(first, second)
        square = coupling @ (self.binning > 0).T
        if not np.linalg.cond(square) < _WORST_CONDITION:
            raise InputError("the bands are too narrow for the mask: they cannot be decoupled; make them wider")
        inverse = np.linalg.inv(square)[: self.n_band]
        return Decoupling(inverse @ self.binning, inverse @ coupling)

    def decoupling(self, statistic: Statistic) -> Decoupling:
        return self._decoupling(*self.masks.pair(statistic))

    def disconnected(self, statistics: Sequence[Statistic], spectra: Spectra) -> FloatArray:
        """The Gaussian covariance of the legs, in the narrow-kernel approximation."""
        masks, quadrature = self.masks, self.quadrature

        @lru_cache(maxsize=max(8, int(_CACHE_BYTES / (8 * self.n_band * quadrature.weights.size))))
        def rows(pair: tuple[int, int], legs: tuple[Leg, ...]) -> FloatArray:
            return quadrature.project(self._decoupling(*pair).matrix * spectra(*legs))

        def block(i: int, j: int) -> FloatArray:
            (a, b), (c, d) = statistics[i].legs, statistics[j].legs
            left, right = masks.pair(statistics[i]), masks.pair(statistics[j])
            total = np.zeros((self.n_band, self.n_band))
            for pairing in (((a, c), (b, d)), ((a, d), (b, c))):
                p, q = (tuple(sorted(legs)) for legs in pairing)
                kernel = masks.correlation(*sorted(masks.times(*map(masks.of, legs)) for legs in pairing))
                total += quadrature.couple(rows(left, p), kernel, rows(right, q))
                total += quadrature.couple(rows(left, q), kernel, rows(right, p))
            return total / 2

        return symmetric_blocks(len(statistics), block)
