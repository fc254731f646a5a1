"""The box that a survey's lightcones get, and what it will cost. None of this needs numba."""

import logging
from dataclasses import dataclass

import ducc0
import numpy as np

from ...core.redshifts import histogram_of
from ...core.statistic import filter_range
from ...measurement.config import Config
from ...readers.options import Options
from ...runtime.errors import InputError
from ...runtime.resources import memory_bytes
from ...theory.projection.fiducial import fiducial_distance
from .box import Box

log = logging.getLogger(__name__)

BOX_KEYS = ("box", "particles", "steps", "paired")
_LARGEST_BOX, _USUAL_CELL = 2048.0, 4.0  # Mpc
_RESOLVED = 0.85  # the highest k times the cell at which the particle-mesh P(k) is within about 5% of halofit
_BYTES_PER_PARTICLE = 58
_SECONDS = {"start": 1.5e-7, "step": 1e-7, "paint": 2.5e-8}  # for a particle or a copy of one, on one core


@dataclass(frozen=True)
class Cost:
    """Of one lightcone, roughly."""

    memory: float  # bytes
    seconds: float


def _distance_ranges(config: Config, shares: tuple[float, float]) -> np.ndarray:
    """The distances (n_sample, 2) below which each sample has these shares of its galaxies."""
    samples = [histogram_of(*tracer.nz) for tracer in config.tracers.values() if tracer.nz]
    return np.array(
        [fiducial_distance(np.interp(shares, each.share_below(each.edges), each.edges)) for each in samples]
    )


def read_box(config: Config, options: Options) -> Box:
    """By default the box holds the whole sky's survey once if it can, in cells of 4 Mpc."""
    diameter = 2 * _distance_ranges(config, (0.01, 0.99)).max()
    size = options.positive("box", min(_LARGEST_BOX, 256 * float(np.ceil(diameter / 256))))
    particles = options.integer("particles", 2 * ducc0.fft.good_size(int(np.ceil(size / _USUAL_CELL / 2))), minimum=8)
    if particles % 2:
        raise options.error("particles", f"must be even, not {particles}")
    if size < diameter / 32:
        raise options.error("box", f"is in Mpc, and {size:g} is too small for a survey {diameter:.0f} Mpc across")
    return Box(size, particles, options.integer("steps", 5), options.flag("paired", False))


def cost_of(config: Config, box: Box) -> Cost:
    ranges = _distance_ranges(config, (0.0, 1.0))
    copies = 4 * np.pi / 3 * ((ranges.max() + 80) ** 3 - max(ranges.min() - 80, 0) ** 3) / box.size**3
    each = _SECONDS["start"] + box.steps * _SECONDS["step"] + copies * _SECONDS["paint"]
    return Cost(_BYTES_PER_PARTICLE * box.particles**3, each * box.particles**3)


def announce(config: Config, box: Box, count: int, at_once: int) -> None:
    """Before `count` lightcones begin: say what they need, and what the box is too coarse or too small for."""
    cost = cost_of(config, box)
    if cost.memory > memory_bytes():
        raise InputError(
            f"a lightcone of {box.particles}^3 particles needs about {cost.memory / 1e9:.1f} GB of memory, and the "
            f"machine has {memory_bytes() / 1e9:.1f} GB; lower simulation: particles, which counts those of one side"
        )
    log.info(
        "Each lightcone has %d^3 particles in %g Mpc, and needs about %.1f GB and %.1f minutes on one core. "
        "These %d will take about %.0f minutes, %d at a time.",
        *(box.particles, box.size, cost.memory / 1e9, cost.seconds / 60),
        *(count, np.ceil(np.ceil(count / at_once) * cost.seconds / 60), at_once),
    )
    near, far = _distance_ranges(config, (0.1, 0.9)).T
    resolved = _RESOLVED / box.cell * float(np.min(near + far)) / 2
    if max(filter_range(weights)[1] for weights in config.plan.filters) > resolved:
        log.warning(
            "Cells of %.1f Mpc lose power above ell = %.0f, which the filters reach. Use more particles or a smaller "
            "box to test a model there.",
            *(box.cell, resolved),
        )
    shares = [np.mean(each.footprint.mask > 0) for each in config.tracers.values() if each.nz]
    if not box.paired and (repeats := np.max(4 * np.pi / 3 * (far**3 - near**3) * shares) / box.size**3) > 0.5:
        log.warning(
            "The survey has %.1f times the volume of the box, so it sees structures more than once, and its mocks "
            "scatter too much. For a covariance use a larger box; for means, paired: true.",
            repeats,
        )
