"""The one concept behind every data point: a spectrum between a field and a field or filtered product."""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import FloatArray

# The bispectrum shapes that have a mask correction. `cosine` is mu^2 P1 P2: unlike the tidal template,
# which it gives with `quadratic`, it never changes sign.
TRANSFER_TEMPLATES = ("tree", "quadratic", "cosine", "poisson_cl", "poisson_const")

_NEGLIGIBLE_WEIGHT = 1e-3  # of a filter's peak


@dataclass(frozen=True, order=True)
class Leg:
    """A field (one tracer, no filters) or a product of two filtered fields."""

    tracers: tuple[str, ...]
    filters: tuple[int, ...] = ()


@dataclass(frozen=True, order=True)
class Statistic:
    """A C_ell (two tracers) or an FSB (two filtered tracers, then the unfiltered one)."""

    tracers: tuple[str, ...]
    filters: tuple[int, ...] = ()

    @property
    def kind(self) -> str:
        return "fsb" if self.filters else "cl"

    @property
    def legs(self) -> tuple[Leg, Leg]:
        return Leg(self.tracers[:-1], self.filters), Leg(self.tracers[-1:])

    def __str__(self) -> str:
        names = " x ".join(self.tracers)
        if not self.filters:
            return f"C_ell {names}"
        first, second = self.filters
        return f"FSB {names}, " + (f"filter {first}" if first == second else f"filters {first} and {second}")


def poisson_pairs(tracers: tuple[str, ...]) -> list[int]:
    """The legs of a triple whose two partners are one sample: each carries a C_ell / nbar term."""
    return [leg for leg in range(3) if tracers[leg - 1] == tracers[leg - 2]]


def filter_range(weights: FloatArray) -> tuple[int, int]:
    """The multipoles start <= ell < stop outside which a filter is negligible."""
    inside = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE_WEIGHT * np.abs(weights).max())
    return int(inside[0]), int(inside[-1]) + 1


def last_multipole(weights: FloatArray) -> int:
    """The highest multipole with any weight."""
    return int(np.flatnonzero(weights)[-1])
