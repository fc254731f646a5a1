"""First order: a projected field's transfer function, and its cross-spectra with the linear fields on a shell.

Distances and wavenumbers share one logarithmic step, so j_l(k r) is a single row of numbers for each l.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import fftconvolve
from scipy.special import spherical_jn

from ....core.interpolation import LogGrid
from ....runtime.arrays import FloatArray, IntArray

STEP = 1e-3  # in ln r and ln k
HIGHEST_MULTIPOLE = 1000  # above it, Limber's result is left as it is
_FINE = 8  # cells of a kernel in each step, which resolve the edges of a top hat
_N_R = 9700  # steps from 1 Mpc to beyond last scattering
R = np.exp(STEP * np.arange(_N_R))
EDGES = np.exp(STEP * (np.arange(_FINE * _N_R + 1) / _FINE - 0.5))  # of the fine cells
CENTRES, WIDTHS = np.sqrt(EDGES[1:] * EDGES[:-1]), np.diff(EDGES)

_FIRST_K = -11500  # in steps: 1e-5 / Mpc
_POWER_FADES = (1200.0, 2000.0)  # between these k r at the furthest galaxy, in the exact and Limber's result alike
_BESSEL_FADES = (2200.0, 3000.0)  # before the step fails to resolve it

Spectra = Callable[[FloatArray], FloatArray]  # from k (...) to some linear spectra of today (n_spectrum, ...)


@dataclass(frozen=True, eq=False)
class Part:
    """One term of a projected field: the integral of `kernel` dr times an operator, less the growth factors."""

    label: Hashable  # names its coefficient
    form: str  # "density", "distortion" (its kernel is p f) or "lensing"; at second order also "b2" or "bs"
    kernel: FloatArray  # q at the CENTRES, in 1/Mpc


class Shells(NamedTuple):
    """Cross-spectra (n_ell, n_spectrum, n_r) of a projected field with delta and phi, where laplacian(phi) = delta.

    The numbers count derivatives by r.
    """

    delta: FloatArray
    delta1: FloatArray
    phi: FloatArray
    phi1: FloatArray
    phi2: FloatArray
    phi3: FloatArray


def in_steps(kernel: FloatArray) -> FloatArray:
    """The integral of a kernel over the step around each of `R`."""
    return (kernel * WIDTHS).reshape(_N_R, _FINE).sum(axis=1)


def _fading(x: FloatArray, start: float, stop: float) -> FloatArray:
    return np.cos(np.pi / 2 * np.clip((x - start) / (stop - start), 0, 1)) ** 2


@lru_cache(maxsize=128)
def _bessel(ell: int) -> tuple[int, FloatArray]:
    """The first step of x at which j_l matters, and from there on j, j' and j'' (3, n_x)."""
    least = max(1e-4, (2 * ell + 1) / math.e * 1e-9 ** (1 / max(ell, 1)))
    first = math.floor(math.log(least) / STEP)
    x = np.exp(STEP * np.arange(first, math.log(_BESSEL_FADES[1]) / STEP))
    value = spherical_jn(ell, x)
    slope = ell / x * value - spherical_jn(ell + 1, x)
    curvature = (ell * (ell + 1) / x**2 - 1) * value - 2 / x * slope
    return first, np.array([value, slope, curvature]) * _fading(x, *_BESSEL_FADES)


def _window(values: FloatArray, start: int, count: int) -> FloatArray:
    """values[..., start : start + count], with zeros beyond both ends."""
    result, first, stop = np.zeros((*values.shape[:-1], count)), max(start, 0), min(start + count, values.shape[-1])
    if first < stop:
        result[..., first - start : stop - start] = values[..., first:stop]
    return result


class Multipoles:
    """The whole multipoles `ell` at which everything is computed, and the interpolation between them."""

    def __init__(self, lmax: int, spacing: float = 0.11) -> None:
        self._lmax = min(max(lmax, 8), HIGHEST_MULTIPOLE)
        self.ell: IntArray = np.unique(LogGrid(0, self._lmax, offset=8.0, spacing=spacing).nodes.round().astype(int))

    def basis(self, n_ell: int) -> FloatArray:
        """Each node's share in each multipole, with shape (n_node, n_ell)."""
        spline = make_interp_spline(np.log(self.ell + 8.0), np.eye(self.ell.size), k=5)
        return _window(spline(np.log(np.arange(self._lmax + 1) + 8.0)).T, 0, n_ell)


class Modes:
    """The integrals over k for some fields, whose `parts` decide how far k must reach. `growth` is D at the CENTRES."""

    def __init__(self, parts: Sequence[Part], growth: FloatArray) -> None:
        galaxies = [part for part in parts if part.form != "lensing"] or parts
        self.profiles = np.array([np.abs(in_steps(part.kernel)) for part in galaxies])  # (n, n_r)
        shares = np.cumsum(self.profiles, axis=1) / self.profiles.sum(axis=1, keepdims=True)
        self._furthest = R[np.argmax(shares > 0.999, axis=1).max()]
        self._k = np.exp(STEP * np.arange(_FIRST_K, math.log(_POWER_FADES[1] / self._furthest) / STEP))
        self.growth = growth

    def power(self, spectra: Spectra, k: FloatArray) -> FloatArray:
        """The `spectra`, cut off smoothly where the step no longer resolves the Bessel functions."""
        return spectra(k) * _fading(k * self._furthest, *_POWER_FADES)

    def measure(self, spectra: Spectra) -> FloatArray:
        """(2 / pi) k^2 P dk, with shape (n_spectrum, n_k)."""
        return 2 / np.pi * STEP * self._k**3 * self.power(spectra, self._k)

    def transfers(self, part: Part, multipoles: IntArray) -> FloatArray:
        """Delta_l(k) (n_ell, n_k): the integral of dr q D times j_l(k r), -j_l''(k r) or l (l + 1) j_l / (k r)^2."""
        weights = in_steps(part.kernel * self.growth) / (R**2 if part.form == "lensing" else 1)
        nearest, furthest = np.flatnonzero(weights)[[0, -1]]
        rows = []
        for ell in multipoles.tolist():
            first, (value, _, curvature) = _bessel(ell)
            sums = fftconvolve(
                -curvature if part.form == "distortion" else value, weights[nearest : furthest + 1][::-1]
            )
            row = _window(sums, _FIRST_K + furthest - first, self._k.size)
            rows.append(row * ell * (ell + 1) / self._k**2 if part.form == "lensing" else row)
        return np.array(rows)

    def shells(self, part: Part, multipoles: IntArray, measure: FloatArray, steps: IntArray) -> Shells:
        """At the distances R[steps]: the integral of `measure` Delta_l times j, k j', -j / k^2 and -j' / k.

        Poisson's equation gives the other two.
        """
        fields = np.empty((4, multipoles.size, len(measure), steps.size))
        for row, (ell, transfer) in enumerate(zip(multipoles.tolist(), self.transfers(part, multipoles), strict=True)):
            first, table = _bessel(ell)
            start = max(0, first - int(steps[-1]) - _FIRST_K)  # below this k, every j_l is zero
            k, weighted = self._k[start:], measure[:, start:] * transfer[start:]
            value, slope = np.stack([_window(table[:2], _FIRST_K + start + step - first, k.size) for step in steps], 1)
            fields[0, row], fields[2, row] = weighted @ value.T, (weighted / -(k**2)) @ value.T
            fields[1, row], fields[3, row] = (weighted * k) @ slope.T, (weighted / -k) @ slope.T
        delta, delta1, phi, phi1 = fields
        r, angular = R[steps], (multipoles * (multipoles + 1.0))[:, None, None]
        phi2 = delta - 2 * phi1 / r + angular * phi / r**2
        phi3 = delta1 - 2 * phi2 / r + (2 + angular) * phi1 / r**2 - 2 * angular * phi / r**3
        return Shells(delta, delta1, phi, phi1, phi2, phi3)
