"""CCL cosmologies that cost only as much as the redshifts in use need."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyccl as ccl

from ..matter.halofit import Halofit

Z_LAST_SCATTERING = 1100.0
REQUIRED_PARAMETERS = ("Omega_m", "Omega_b", "h", "n_s")
AMPLITUDES = ("sigma8", "A_s")
EXTENSIONS = {"w0": -1.0, "wa": 0.0, "m_nu": 0.0}
FIDUCIAL = {"Omega_m": 0.309, "Omega_b": 0.0486, "h": 0.677, "n_s": 0.9667, "sigma8": 0.816}

# Outside these, CCL or CAMB can hang instead of failing.
DOMAIN = {
    "Omega_m": (0.02, 1.0),
    "Omega_c": (0.01, 1.0),
    "Omega_b": (0.005, 0.3),
    "h": (0.3, 1.5),
    "n_s": (0.5, 1.5),
    "sigma8": (0.1, 3.0),
    "A_s": (3e-11, 3e-8),
    "m_nu": (0.0, 5.0),
    "w0": (-3.0, -0.2),
    "w0 + wa": (-6.0, -0.05),
}
_TOLERANCES = {"INTEGRATION_SIGMAR_EPSREL": 1e-5}  # the cost of CCL's halofit is in these integrals
NEUTRINO_EV = 93.14  # the mass for which Omega_nu h^2 = 1


class Uncomputable(Exception):
    """No prediction exists at this point of parameter space."""


@contextmanager
def rejecting_failures() -> Iterator[None]:
    """Turn the failures of CCL and CAMB, and no others, into `Uncomputable`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ccl.CCLError) or type(error).__module__.startswith("camb"):
            raise Uncomputable(" ".join(str(error).split())) from error
        raise


@contextmanager
def _ccl_settings(group: Any, settings: Mapping[str, float]) -> Iterator[None]:
    """The settings are process-wide, but a cosmology copies them when it is made."""
    saved = {name: group[name] for name in settings}
    try:
        for name, value in settings.items():
            group[name] = value
        yield
    finally:
        for name, value in saved.items():
            group[name] = value


def _short_splines(z_max: float, full_background: bool) -> dict[str, float]:
    lowest = 0.92 / (1 + max(z_max, 0.3))
    joint = max(lowest / 0.92, 0.4)  # nodes are logarithmic in a below it, and linear above
    settings = {
        "N_K": 80,
        "A_SPLINE_MINLOG_PK": lowest,
        "A_SPLINE_MIN_PK": joint,
        "A_SPLINE_NLOG_PK": 1 + math.ceil(math.log(joint / lowest) / 0.1),
        "A_SPLINE_NA_PK": 1 + math.ceil((1 - joint) / 0.045),
    }
    if not full_background:
        settings |= {"A_SPLINE_MINLOG": 0.98 * lowest, "A_SPLINE_MIN": joint, "A_SPLINE_NA": 40}
        settings["A_SPLINE_NLOG"] = 3 * settings["A_SPLINE_NLOG_PK"]
    return settings


def make_cosmology(
    params: Mapping[str, float],
    *,
    z_max: float,
    cmb_lensing: bool = False,
    transfer_function: str = "eisenstein_hu",
    mass_split: str = "single",
) -> ccl.Cosmology:
    """A flat cosmology with its halofit spectrum up to `z_max`. Omega_m includes massive neutrinos."""
    values = {**EXTENSIONS, **params}
    neutrinos = values["m_nu"] / NEUTRINO_EV / max(values["h"], DOMAIN["h"][0]) ** 2
    values["Omega_c"] = values["Omega_m"] - values["Omega_b"] - neutrinos
    for name, value in {**values, "w0 + wa": values["w0"] + values["wa"]}.items():
        if name in DOMAIN and not DOMAIN[name][0] <= value <= DOMAIN[name][1]:
            raise Uncomputable(f"{name} = {value:g} is outside {DOMAIN[name]}")
    del values["Omega_m"]

    # With wa, CCL's own halofit is used: it finds an effective w through the distance to last scattering.
    splines = _short_splines(z_max, full_background=cmb_lensing or values["wa"] != 0)
    with rejecting_failures():
        with _ccl_settings(ccl.spline_params, splines), _ccl_settings(ccl.gsl_params, _TOLERANCES):
            try:
                cosmo = ccl.Cosmology(
                    **values,
                    transfer_function=transfer_function,
                    matter_power_spectrum="halofit" if values["wa"] else Halofit(),
                    mass_split=mass_split if values["m_nu"] else "equal",
                    extra_parameters={"camb": {"dark_energy_model": "ppf"}},
                )
            except ValueError as error:  # a mass that the hierarchy does not allow
                raise Uncomputable(str(error)) from error
        cosmo.compute_nonlin_power()
    return cosmo
