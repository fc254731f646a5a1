"""The cosmological parameters, and the points at which no prediction exists."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyccl as ccl

REQUIRED_PARAMETERS = ("Omega_m", "Omega_b", "h", "n_s")
AMPLITUDES = ("sigma8", "A_s")
EXTENSIONS = {"w0": -1.0, "wa": 0.0, "m_nu": 0.0}
FIDUCIAL = {"Omega_m": 0.309, "Omega_b": 0.0486, "h": 0.677, "n_s": 0.9667, "sigma8": 0.816}
NEUTRINO_EV = 93.14  # the mass for which Omega_nu h^2 = 1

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


def first_outside(values: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]) -> str | None:
    """A phrase that names the first value outside its range, if there is one."""
    for name, (lowest, highest) in ranges.items():
        if name in values and not lowest <= values[name] <= highest:
            return f"{name} = {values[name]:g} is outside {(lowest, highest)}"
    return None


def ccl_arguments(params: Mapping[str, float], mass_split: str) -> dict[str, Any]:
    """Our parameters as `ccl.Cosmology` takes them. Our Omega_m includes massive neutrinos."""
    values = {**EXTENSIONS, **params}
    neutrinos = values["m_nu"] / NEUTRINO_EV / max(values["h"], DOMAIN["h"][0]) ** 2
    values["Omega_c"] = values["Omega_m"] - values["Omega_b"] - neutrinos
    if reason := first_outside(values | {"w0 + wa": values["w0"] + values["wa"]}, DOMAIN):
        raise Uncomputable(reason)
    del values["Omega_m"]
    return {**values, "mass_split": mass_split if values["m_nu"] else "equal"}


def ccl_cosmology(**arguments: Any) -> ccl.Cosmology:
    """A `ccl.Cosmology` that has computed nothing yet. With CAMB, its w may cross -1."""
    try:
        return ccl.Cosmology(**arguments, extra_parameters={"camb": {"dark_energy_model": "ppf"}})
    except ValueError as error:  # a mass that the hierarchy does not allow
        raise Uncomputable(str(error)) from error
