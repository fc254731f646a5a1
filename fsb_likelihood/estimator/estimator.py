"""The estimator: filter, multiply, mask again, and take pseudo-spectra."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import combinations_with_replacement

import numpy as np

from ..core.statistic import Leg, Statistic
from ..core.triangles import Quadrature
from ..runtime.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from ..runtime.resources import progress
from .coupling import Coupling
from .footprint import Footprint
from .masks import Masks
from .namaster import NaMasterCoupling, NaMasterTransforms
from .plan import Plan
from .transforms import Transforms, cross_spectrum, filter_alm

Alms = dict[Leg, ComplexArray]
FilteredMaps = Callable[[str, int], FloatArray]


@dataclass(frozen=True)
class LegSpectra:
    """The spectra of all pairs of legs, each divided by the mean product of its two masks."""

    legs: tuple[Leg, ...]
    values: FloatArray  # (n_leg, n_leg, n_ell)

    def __call__(self, first: Leg, second: Leg) -> FloatArray:
        return self.values[self.legs.index(first), self.legs.index(second)]

    def of_fields(self, first: str, second: str) -> FloatArray:
        return self(Leg((first,)), Leg((second,)))


class Estimator:
    """Holds all that depends on the masks and bands alone, for use on any number of maps.

    `kept`, of shape (n_statistic, n_band), marks the bands that become data points.
    """

    def __init__(
        self, plan: Plan, footprints: Mapping[str, Footprint], quadrature: Quadrature, kept: BoolArray
    ) -> None:
        namaster = plan.backend == "namaster"
        self.plan, self.footprints, self.quadrature, self.kept = plan, footprints, quadrature, kept
        self.transforms = (NaMasterTransforms if namaster else Transforms)(plan.nside, n_iter=plan.n_iter)
        self.masks = Masks(footprints, self.transforms, self.quadrature)
        self.coupling = (NaMasterCoupling if namaster else Coupling)(plan, self.masks, self.quadrature)
        self.fields = [leg.tracers[0] for leg in plan.legs if not leg.filters]
        self.products = [leg for leg in plan.legs if leg.filters]
        self._mean_templates = cache(self._orthonormal_templates)
        self.poisson_amplitudes = cache(self.masks.poisson_amplitudes)

    @property
    def bands(self) -> dict[Statistic, IntArray]:
        """The bands of each statistic that has data points, in the order of the data vector."""
        rows = zip(self.plan.statistics, self.kept, strict=True)
        return {statistic: np.flatnonzero(kept) for statistic, kept in rows if kept.any()}

    def field_alm(self, name: str, weighted_map: FloatArray) -> ComplexArray:
        """Transform a map that is already multiplied by its mask, less its mean within the mask."""
        mask = self.footprints[name].mask
        return self.transforms.analysis(weighted_map - mask * (weighted_map.sum() / mask.sum()))

    def filtered_maps(self, alms: Alms, *, keep: int | None = 3) -> FilteredMaps:
        """Each field under each filter, made on demand; only the last `keep` stay in memory."""

        @lru_cache(maxsize=keep)
        def filtered(name: str, number: int) -> FloatArray:
            return self.transforms.synthesis(filter_alm(alms[Leg((name,))], self.plan.filters[number]))

        return filtered

    def _orthonormal_templates(self, tracers: tuple[str, ...]) -> list[FloatArray]:
        """The shapes of a product's mean: flat, and those of the weighted signal and noise variance."""
        square = self.masks.maps[self.masks.square(tracers)]
        first, second = (self.footprints[name] for name in tracers)
        signal = first.mask * second.mask
        shapes = [(square > 0).astype(float), signal] + ([] if first.uniform else [signal * first.noise_profile])
        basis: list[FloatArray] = []
        for shape in shapes:
            size = (square * shape) @ shape
            for known in basis:
                shape = shape - known * ((square * known) @ shape)
            if (remaining := (square * shape) @ shape) > 1e-10 * size:
                basis.append(shape / np.sqrt(remaining))
        return basis

    def mask_product(self, leg: Leg, values: FloatArray) -> FloatArray:
        """Multiply a filtered product by its mask, after removing its mean if the plan says so."""
        square = self.masks.maps[self.masks.square(leg.tracers)]
        if self.plan.subtract_square_mean:
            masked = square * values
            for template in self._mean_templates(leg.tracers):
                # Not a BLAS dot product, whose threads would then spin against those of the next transform.
                values = values - template * np.einsum("i,i", template, masked)
        return square * values

    def transform(self, weighted_maps: Mapping[str, FloatArray]) -> Alms:
        """The a_lm of every leg."""
        alms = {Leg((name,)): self.field_alm(name, weighted_maps[name]) for name in self.fields}
        filtered = self.filtered_maps(alms)
        for leg in progress(self.products, "Filtering"):
            first, second = map(filtered, leg.tracers, leg.filters)
            alms[leg] = self.transforms.analysis(self.mask_product(leg, first * second))
        return alms

    def bandpowers(self, alms: Alms) -> FloatArray:
        """The data vector, with known shot noise subtracted from the spectra."""
        parts = []
        for statistic, bands in self.bands.items():
            left, right = statistic.legs
            pseudo = cross_spectrum(alms[left], alms[right])
            if not statistic.filters and (noise := self.poisson_amplitudes(statistic)):
                pseudo -= noise[0] * self.masks.mean_product(*self.masks.pair(statistic))
            parts.append(self.coupling.decoupling(statistic).matrix[bands] @ pseudo)
        return np.concatenate(parts)

    def leg_spectra(self, alms: Alms) -> LegSpectra:
        legs = self.plan.legs
        values = np.zeros((len(legs), len(legs), self.plan.lmax + 1))
        for (i, first), (j, second) in combinations_with_replacement(enumerate(legs), 2):
            if overlap := self.masks.mean_product(self.masks.of(first), self.masks.of(second)):
                values[i, j] = values[j, i] = cross_spectrum(alms[first], alms[second]) / overlap
        return LegSpectra(legs, values)
