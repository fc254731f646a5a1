"""Whether a mask needs its bias corrected, and the cached factors that do it (`estimator.mask_transfer`)."""

import logging
from functools import partial

import numpy as np

from ..core.pixel_window import pixel_window
from ..core.redshifts import histogram_of
from ..core.statistic import Statistic
from ..estimator.estimator import Estimator
from ..estimator.mask_transfer import calibration_lmax, estimated_bias, mask_transfer
from ..runtime.arrays import FloatArray
from ..runtime.cache import cached_array
from ..runtime.files import fingerprint
from .config import Config
from .tracers import TracerInput

log = logging.getLogger(__name__)

_METHOD_VERSION = 2  # raise it with any change to the factors, so that cached ones are not used
_TOLERATED_BIAS = 0.05  # standard deviations


def _is_wanted(config: Config, estimator: Estimator, triple: tuple[str, ...]) -> bool:
    """As the user says, or for `auto`, whether the estimated bias of the triple passes the tolerated one."""
    if config.mask_correction != "auto":
        return bool(config.mask_correction)
    bias = estimated_bias(estimator, triple)
    wanted = bias > _TOLERATED_BIAS
    log.info(
        "mask_correction: auto is %s for %s: the mask's bias is estimated at %.2f sigma, and the limit is %g.",
        "on" if wanted else "off",
        " x ".join(triple),
        bias,
        _TOLERATED_BIAS,
    )
    return wanted


def _calibrate(estimator: Estimator, triple: tuple[str, ...], sample: TracerInput) -> FloatArray:
    """The factors (n_template, n_point) of a triple, from mocks with the `sample`'s C_ell in a fixed cosmology."""
    from ..theory.projection.fiducial import fiducial_spectrum  # CCL is slow to import, and often not needed

    assert sample.nz is not None
    log.info("Calibrating the mask correction for %s; it is cached for later runs.", " x ".join(triple))
    nside = estimator.plan.nside
    lmax = calibration_lmax(nside)
    spectrum = fiducial_spectrum(histogram_of(*sample.nz), lmax) * pixel_window(nside, lmax) ** 2
    return mask_transfer(estimator, triple, spectrum)


def mask_corrections(config: Config, estimator: Estimator) -> dict[Statistic, FloatArray]:
    """The factors (n_template, n_point) on the theory of each FSB that is corrected."""
    plan = estimator.plan
    corrections: dict[Statistic, FloatArray] = {}
    for triple in dict.fromkeys(each.tracers for each in estimator.bands if each.filters):
        if not _is_wanted(config, estimator, triple):
            continue
        bands = {each: kept for each, kept in estimator.bands.items() if each.tracers == triple}
        sample = next(config.tracers[name] for name in triple if config.tracers[name].kind.is_sample)
        footprints = [estimator.footprints[name] for name in triple]
        key = fingerprint(
            _METHOD_VERSION,
            [[each.mask, each.completeness, each.square_mask] for each in footprints],
            [[triple.index(name) for name in triple], sample.nz],
            [plan.filters, plan.padded_edges, plan.subtract_square_mean],
            [[each.filters, kept] for each, kept in bands.items()],
        )
        factors = cached_array(f"transfer-{key[:32]}", partial(_calibrate, estimator, triple, sample))
        splits = np.cumsum([kept.size for kept in bands.values()])[:-1]
        corrections.update(zip(bands, np.split(factors, splits, axis=1), strict=True))
    return corrections
