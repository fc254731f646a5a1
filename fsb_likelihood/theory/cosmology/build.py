"""CCL cosmologies that cost only as much as the redshifts in use need."""

import logging
from collections.abc import Mapping

import pyccl as ccl

from ...runtime.tally import Tally
from ..matter.halofit import Halofit
from .boltzmann_camb import RescaledCamb
from .fast_camb import fast_camb_cosmology, out_of_range
from .parameters import (
    ccl_arguments,
    ccl_cosmology,
    rejecting_failures,
)
from .splines import short_splines

log = logging.getLogger(__name__)

TRANSFER_FUNCTIONS = ("boltzmann_camb", "fast_camb", "eisenstein_hu")
_slow_points = Tally()


def make_cosmology(
    params: Mapping[str, float],
    *,
    z_max: float,
    transfer_function: str = "eisenstein_hu",
    mass_split: str = "single",
) -> ccl.Cosmology:
    """A flat cosmology with its linear and halofit spectra up to `z_max`. Omega_m includes massive neutrinos."""
    arguments = ccl_arguments(params, mass_split)
    with rejecting_failures():
        if transfer_function == "fast_camb":
            if not (reason := out_of_range(arguments, z_max)):
                return fast_camb_cosmology(arguments, z_max)
            if _slow_points.add():
                log.warning("fast_camb runs CAMB itself, as %s (%d such points so far).", reason, _slow_points.count)

        # With wa, CCL's own halofit is used, as ours is for a constant w.
        evolving = arguments["wa"] != 0
        linear = "eisenstein_hu" if transfer_function == "eisenstein_hu" else RescaledCamb(arguments, z_max)
        with short_splines(z_max, full_background=evolving):
            cosmo = ccl_cosmology(
                **arguments, transfer_function=linear, matter_power_spectrum="halofit" if evolving else Halofit()
            )
        cosmo.compute_nonlin_power()
    return cosmo
