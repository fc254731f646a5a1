"""Smooth curves through noisy spectra: penalised splines in the logarithm of ell plus an offset."""

import numpy as np
from scipy.interpolate import BSpline

from ..runtime.arrays import FloatArray

_OFFSET = 3
_KNOT_SPACING = 0.6
_LOG_CURVATURE = 0.3  # prior scatter of the second differences of a logarithm
_CORRELATION_SLOPE = 0.1  # prior scatter of the first differences of a correlation coefficient


def spline_basis(start: int, stop: int, lmax: int) -> FloatArray:
    """Quadratic B-splines on start <= ell < stop, held constant outside; shape (lmax + 1, n)."""
    position = np.log((np.clip(np.arange(lmax + 1), start, stop) + _OFFSET) / (start + _OFFSET))
    position /= np.log((stop + _OFFSET) / (start + _OFFSET))
    count = max(1, round(np.log((stop + _OFFSET) / (start + _OFFSET)) / _KNOT_SPACING))
    return BSpline.design_matrix(position * count, np.arange(-2.0, count + 3), 2, extrapolate=True).toarray()


def _penalty(size: int, order: int, scatter: float) -> FloatArray:
    """The inverse prior covariance (size, size) of coefficients whose differences of this `order` have `scatter`."""
    differences = np.diff(np.eye(size), order, axis=0) / scatter
    return differences.T @ differences + 1e-6 * np.eye(size)


def fit_power(
    measured: FloatArray, shape: FloatArray, modes: FloatArray, basis: FloatArray, *, offset: FloatArray | float = 0.0
) -> FloatArray:
    """The smooth positive factor f (n_ell,) for which offset + f shape best explains a measured auto-spectrum.

    ln f is a spline in `basis`. Each multipole is chi-squared distributed, with `modes` degrees of freedom.
    """
    level = np.average(measured / (shape + offset), weights=modes)
    penalty = _penalty(basis.shape[1], 2, _LOG_CURVATURE)
    coefficients = np.zeros(basis.shape[1])
    for _ in range(100):  # Fisher scoring of the chi-squared likelihood
        fitted = level * shape * np.exp(basis @ coefficients)
        slopes = basis * (fitted / (fitted + offset))[:, None]
        gradient = slopes.T @ (modes / 2 * (measured / (fitted + offset) - 1)) - penalty @ coefficients
        fisher = (slopes.T * modes / 2) @ slopes + penalty
        step = np.linalg.solve(fisher, gradient)
        coefficients += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-7:
            break
    return level * np.exp(basis @ coefficients)


def fit_correlation(measured: FloatArray, modes: FloatArray, basis: FloatArray) -> FloatArray:
    """A smooth curve (n_ell,) through a measured correlation coefficient of variance 1 / `modes`: least squares."""
    weighted = basis.T * modes
    penalty = _penalty(basis.shape[1], 1, _CORRELATION_SLOPE)
    return basis @ np.linalg.solve(weighted @ basis + penalty, weighted @ measured)
