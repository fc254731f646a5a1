"""The `simulation` block of a measurement's configuration."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..measurement.config import Config
from ..readers.options import Options
from ..runtime.errors import InputError
from ..theory.cosmology.parameters import FIDUCIAL
from .truth import COSMOLOGY

log = logging.getLogger(__name__)

KINDS = ("tree", "lpt", "lpt_determinant", "gaussian")
DEFAULT_COUNT = 300
_KEYS = ("output", "kind", "count", "seed", "poisson", "transfer_function", "params")


@dataclass(frozen=True)
class MockSettings:
    kind: str
    seed: int
    poisson: bool
    transfer_function: str
    params: dict[str, float]


def simulation_options(options: Options, overrides: Mapping[str, Any]) -> Options:
    section = options.section("simulation", _KEYS, {})
    given = {key: value for key, value in overrides.items() if value is not None}
    return Options(section.values | given, section.where, _KEYS, section.base)


def read_settings(config: Config, options: Options) -> MockSettings:
    """A sample's b1, and a convergence map's noise, are absent from `params` if the data are to set them."""
    kind = options.choice("kind", KINDS, "tree")
    biases = ("b1", "b2", "bs") if kind == "tree" else ("b1",)
    own = [f"{name}_{p}" for name, t in config.tracers.items() for p in (biases if t.kind.is_sample else ("noise",))]
    section = options.section("params", [*COSMOLOGY, *own], {})
    params = {name: section.number(name) for name in section.values}
    transfer_function = options.choice("transfer_function", ["eisenstein_hu", "boltzmann_camb"], "eisenstein_hu")
    if "A_s" in params and ("sigma8" in params or transfer_function == "eisenstein_hu"):
        raise section.error("A_s", "replaces sigma8, and needs transfer_function: boltzmann_camb")
    defaults = {name: value for name, value in FIDUCIAL.items() if name != "sigma8" or "A_s" not in params}

    poisson = options.flag("poisson", True)
    for name, tracer in config.tracers.items():
        if poisson and tracer.kind.is_sample and tracer.footprint.noise is None:
            raise InputError(f"{options.where}: Poisson sampling needs the nbar of {name}, or poisson: false")
        needed = f"{name}_b1" if tracer.kind.is_sample else f"{name}_noise"
        if needed in params or tracer.weighted_map is None:
            section.positive(needed) if tracer.kind.is_sample else section.number(needed, minimum=0)
    return MockSettings(kind, options.integer("seed", 0), poisson, transfer_function, defaults | params)


def as_simulated(config: Config, settings: MockSettings) -> Config:
    """The configuration with the mocks' own shot noise: that of unweighted galaxies, or none."""
    tracers = {}
    for name, tracer in config.tracers.items():
        noise = tracer.footprint.noise if settings.poisson else None
        if noise and not np.isclose(noise[1], noise[0] ** 2, rtol=1e-3, atol=0):
            log.info("Mocks of %s have unweighted galaxies, at the density that gives its C_ell noise.", name)
        footprint = replace(tracer.footprint, noise=noise and (noise[0], noise[0] ** 2))
        tracers[name] = replace(tracer, footprint=footprint)
    return replace(config, tracers=tracers)
