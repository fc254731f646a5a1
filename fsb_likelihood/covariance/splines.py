"""Smooth curves through noisy spectra: penalised splines in the logarithm of ell plus an offset.

A free curve has one loose prior. A stiff one is the mean of the curves of several priors, each weighted by its
evidence: it stays flat unless the data demand otherwise, so it follows their noise less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import softmax

from ..runtime.arrays import FloatArray

_OFFSET = 3
_KNOT_SPACING = 0.6
# Prior scatters of the differences between a spline's coefficients.
_LOG_CURVATURE = 0.3  # second differences of a logarithm
_CORRELATION_SLOPE = 0.1  # first differences of a correlation coefficient
_STIFF_LOG_SLOPES = (0.03, 0.1, 0.3, 1.0)
_STIFF_CORRELATION_SLOPES = (0.01, 0.03, 0.1)
# Few modes lie below this multipole, and contaminants and redshift-space distortions often change their power.
_LARGE_SCALES, _LARGE_SCALE_LOG_SLOPE = 20, 0.3


class _Curve(NamedTuple):
    coefficients: FloatArray
    log_evidence: float  # up to a constant that all priors share


def spline_basis(start: int, stop: int, lmax: int) -> FloatArray:
    """Quadratic B-splines on start <= ell < stop, held constant outside; shape (lmax + 1, n)."""
    position = np.log((np.clip(np.arange(lmax + 1), start, stop) + _OFFSET) / (start + _OFFSET))
    position /= np.log((stop + _OFFSET) / (start + _OFFSET))
    count = max(1, round(np.log((stop + _OFFSET) / (start + _OFFSET)) / _KNOT_SPACING))
    return BSpline.design_matrix(position * count, np.arange(-2.0, count + 3), 2, extrapolate=True).toarray()


def _penalty(size: int, order: int, scatter: FloatArray | float) -> FloatArray:
    """The inverse prior covariance (size, size) of coefficients whose differences of this `order` have `scatter`."""
    differences = np.diff(np.eye(size), order, axis=0) / np.reshape(scatter, (-1, 1))
    return differences.T @ differences + 1e-6 * np.eye(size)


def _curve(coefficients: FloatArray, log_likelihood: float, fisher: FloatArray, penalty: FloatArray) -> _Curve:
    """A best fit with its evidence, by Laplace's approximation. `fisher` includes the prior's `penalty`."""
    volume = np.linalg.slogdet(penalty)[1] - np.linalg.slogdet(fisher)[1]
    return _Curve(coefficients, log_likelihood + (volume - coefficients @ penalty @ coefficients) / 2)


def _posterior_mean(curves: Sequence[_Curve], slopes: Sequence[float]) -> FloatArray:
    """The mean coefficients of the curves of several priors. Before the data, each has a weight of 1 / its slope."""
    weights = softmax([each.log_evidence for each in curves] - np.log(slopes))
    return weights @ np.array([each.coefficients for each in curves])


def _stiff_log_penalty(basis: FloatArray, slope: float) -> FloatArray:
    peaks = basis.shape[0] - 1 - basis[::-1].argmax(axis=0)  # the multipole that each coefficient stands for
    least = np.where(peaks[1:] < _LARGE_SCALES, _LARGE_SCALE_LOG_SLOPE, 0.0)
    return _penalty(basis.shape[1], 1, np.maximum(slope, least))


def fit_power(
    measured: FloatArray,
    shape: FloatArray,
    modes: FloatArray,
    basis: FloatArray,
    *,
    offset: FloatArray | float = 0.0,
    stiff: bool = False,
) -> FloatArray:
    """The smooth positive factor f (n_ell,) for which offset + f shape best explains a measured auto-spectrum.

    ln f is a spline in `basis`. Each multipole is chi-squared distributed, with `modes` degrees of freedom.
    """
    measured = np.maximum(measured, 0.0)  # one moved to a theory may be negative, and would leave f unbounded
    level = np.average(measured / (shape + offset), weights=modes)

    def fit(penalty: FloatArray) -> _Curve:
        coefficients = np.zeros(basis.shape[1])
        for _ in range(100):  # Fisher scoring of the chi-squared likelihood
            fitted = level * shape * np.exp(basis @ coefficients)
            total = fitted + offset
            slopes = basis * (fitted / total)[:, None]
            gradient = slopes.T @ (modes / 2 * (measured / total - 1)) - penalty @ coefficients
            fisher = (slopes.T * modes / 2) @ slopes + penalty
            step = np.linalg.solve(fisher, gradient)
            coefficients += step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < 1e-7:
                break
        return _curve(coefficients, -modes @ (measured / total + np.log(total)) / 2, fisher, penalty)

    if not stiff:
        return level * np.exp(basis @ fit(_penalty(basis.shape[1], 2, _LOG_CURVATURE)).coefficients)
    curves = [fit(_stiff_log_penalty(basis, slope)) for slope in _STIFF_LOG_SLOPES]
    return level * np.exp(basis @ _posterior_mean(curves, _STIFF_LOG_SLOPES))


def fit_correlation(measured: FloatArray, modes: FloatArray, basis: FloatArray, *, stiff: bool = False) -> FloatArray:
    """A smooth curve (n_ell,) through a measured correlation coefficient of variance 1 / `modes`: least squares."""
    weighted = basis.T * modes

    def fit(slope: float) -> _Curve:
        penalty = _penalty(basis.shape[1], 1, slope)
        fisher = weighted @ basis + penalty
        coefficients = np.linalg.solve(fisher, weighted @ measured)
        return _curve(coefficients, -float(modes @ (measured - basis @ coefficients) ** 2) / 2, fisher, penalty)

    slopes = _STIFF_CORRELATION_SLOPES if stiff else [_CORRELATION_SLOPE]
    return basis @ _posterior_mean([fit(each) for each in slopes], slopes)
