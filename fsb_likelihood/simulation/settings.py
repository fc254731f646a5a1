"""The `simulation` block of a measurement's configuration."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..core.poisson import PoissonAmplitudes
from ..measurement.config import Config
from ..readers.options import Options
from ..runtime.errors import InputError
from ..theory.cosmology.parameters import FIDUCIAL
from .truth import COSMOLOGY

log = logging.getLogger(__name__)

KINDS = ("tree", "lpt", "lpt_determinant", "gaussian")
DEFAULT_COUNT = 300
_KEYS = ("output", "kind", "count", "seed", "poisson", "transfer_function", "power_spectrum", "params")


@dataclass(frozen=True)
class MockSettings:
    """What fixes the sky of each mock. docs/validation.md describes the keys."""

    kind: str
    seed: int
    poisson: bool
    transfer_function: str
    params: dict[str, float]
    power_spectrum: str = "halofit"

    def stored(self) -> dict[str, Any]:
        """As an ensemble records them. The first ensembles all had halofit, and did not say so."""
        return {key: value for key, value in asdict(self).items() if (key, value) != ("power_spectrum", "halofit")}


def simulation_options(options: Options, overrides: Mapping[str, Any]) -> Options:
    """The `simulation` block, with those `overrides` that are not None."""
    section = options.section("simulation", _KEYS, {})
    given = {key: value for key, value in overrides.items() if value is not None}
    return Options(section.values | given, section.where, _KEYS, section.base)


def read_settings(config: Config, options: Options) -> MockSettings:
    """The checked settings. `params` lacks a sample's b1, or a convergence map's noise, if the data are to set it."""
    kind = options.choice("kind", KINDS, "tree")
    biases = ("b1", "b2", "bs") if kind == "tree" else ("b1",)
    allowed = list(COSMOLOGY)
    for name, tracer in config.tracers.items():
        allowed += [f"{name}_{each}" for each in (biases if tracer.kind.is_sample else ("noise",))]
    section = options.section("params", allowed, {})
    params = {name: section.number(name) for name in section.values}
    transfer_function = options.choice("transfer_function", ["eisenstein_hu", "boltzmann_camb"], "eisenstein_hu")
    if "A_s" in params and ("sigma8" in params or transfer_function == "eisenstein_hu"):
        raise section.error("A_s", "replaces sigma8, and needs transfer_function: boltzmann_camb")
    defaults = {name: value for name, value in FIDUCIAL.items() if name != "sigma8" or "A_s" not in params}

    poisson = options.flag("poisson", True)
    for name, tracer in config.tracers.items():
        if poisson and tracer.kind.is_sample and tracer.footprint.poisson is None:
            raise InputError(f"{options.where}: Poisson sampling needs the nbar of {name}, or poisson: false")
        needed = f"{name}_b1" if tracer.kind.is_sample else f"{name}_noise"
        if needed not in params and tracer.weighted_map is not None:
            continue
        if tracer.kind.is_sample:  # each refuses a value that is absent or out of range
            section.positive(needed)
        else:
            section.number(needed, minimum=0)
    spectra = options.choice("power_spectrum", ["halofit", "halofit_one_loop"], "halofit")
    if spectra != "halofit" and kind != "tree":
        raise options.error("power_spectrum", "follows from the non-linear biases, which only the kind tree has")
    return MockSettings(kind, options.integer("seed", 0), poisson, transfer_function, defaults | params, spectra)


def as_simulated(config: Config, settings: MockSettings) -> Config:
    """The configuration with the mocks' own shot noise: that of unweighted galaxies, or none."""
    tracers = {}
    for name, tracer in config.tracers.items():
        unweighted = None
        if settings.poisson and (noise := tracer.footprint.poisson):
            unweighted = PoissonAmplitudes(noise.pair, noise.pair**2)
            if not np.isclose(noise.triple, unweighted.triple, rtol=1e-3, atol=0):
                log.info("Mocks of %s have unweighted galaxies, at the density that gives its C_ell noise.", name)
        tracers[name] = replace(tracer, footprint=replace(tracer.footprint, noise=unweighted))
    return replace(config, tracers=tracers)
