"""Inputs for the covariance that follow a best-fit theory, not the scatter of the data about it."""

from ..estimator.estimator import Estimator, LegSpectra
from ..runtime.arrays import FloatArray


def moved_to_theory(estimator: Estimator, measured: LegSpectra, shifts: FloatArray) -> LegSpectra:
    """The measured spectra, with each band of each statistic moved by its theory less its data.

    `shifts` (n_point,) is zero where there is no theory, as beyond the cuts of a fit.
    """
    values, start = measured.values.copy(), 0
    in_bands = estimator.coupling.active_binning > 0
    for statistic, bands in estimator.bands.items():
        left, right = map(measured.legs.index, statistic.legs)
        values[left, right] += shifts[start : start + bands.size] @ in_bands[bands]
        values[right, left] = values[left, right]
        start += bands.size
    return LegSpectra(measured.legs, values)
