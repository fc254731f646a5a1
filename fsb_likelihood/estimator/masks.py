"""The distinct masks of a measurement, and all that follows from them alone."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from ..core.statistic import Leg, Statistic
from ..core.triangles import Quadrature
from ..runtime.arrays import ComplexArray, FloatArray
from ..runtime.errors import InputError
from .footprint import Footprint
from .transforms import Transforms, cross_spectrum


class Masks:
    """Equal masks share one number, so that nothing is computed twice for them."""

    def __init__(self, footprints: Mapping[str, Footprint], transforms: Transforms, quadrature: Quadrature) -> None:
        self.footprints, self._transforms, self._quadrature = footprints, transforms, quadrature
        self.maps: list[FloatArray] = []
        self.square = cache(self._square)
        self._of_tracers = cache(self._number_of_tracers)
        self._times = cache(self._number_of_product)
        self._alm = cache(self._analysis)
        self.mean_product = cache(self._mean_product)
        self.correlation = cache(self._correlation)

    def number(self, values: FloatArray) -> int:
        for number, known in enumerate(self.maps):
            if np.array_equal(known, values):
                return number
        self.maps.append(values)
        return len(self.maps) - 1

    def _square(self, tracers: tuple[str, ...]) -> int:
        """The mask that a filtered product is multiplied by."""
        first, second = (self.footprints[name].product_mask for name in tracers)
        return self.number(np.minimum(first, second))

    def _number_of_tracers(self, tracers: tuple[str, ...]) -> int:
        if len(tracers) == 1:
            return self.number(self.footprints[tracers[0]].mask)
        return self.times(self.square(tracers), self.times(*(self._of_tracers((name,)) for name in tracers)))

    def of(self, leg: Leg) -> int:
        """The weight that a leg carries: a filtered product keeps those of both its fields."""
        return self._of_tracers(leg.tracers)

    def _number_of_product(self, first: int, second: int) -> int:
        return self.number(self.maps[first] * self.maps[second])

    def times(self, first: int, second: int) -> int:
        return self._times(*sorted((first, second)))

    def _mean_product(self, first: int, second: int) -> float:
        return float(self.maps[first] @ self.maps[second]) / self.maps[first].size

    def _analysis(self, number: int) -> ComplexArray:
        return self._transforms.analysis(self.maps[number])

    def _correlation(self, first: int, second: int) -> FloatArray:
        """The correlation function of two masks, on the quadrature's nodes."""
        return self._quadrature.correlation(cross_spectrum(self._alm(first), self._alm(second)))

    def pair(self, statistic: Statistic) -> tuple[int, int]:
        left, right = sorted(map(self.of, statistic.legs))
        if self.mean_product(left, right) == 0:
            raise InputError(f"{statistic} cannot be measured: its masks do not overlap")
        return left, right

    def inverse_sky_fraction(self, first: Statistic, second: Statistic) -> float:
        """The factor on a full-sky covariance between two statistics: 1 / fsky for one binary mask."""
        one, two = self.pair(first), self.pair(second)
        shared = self.mean_product(self.times(*one), self.times(*two))
        return shared / (self.mean_product(*one) * self.mean_product(*two))

    def sky_fraction(self, first: Leg, second: Leg) -> float:
        """The share of the full sky's modes that the spectrum of two legs has."""
        one, two = self.of(first), self.of(second)
        both = self.times(one, two)
        return self.mean_product(one, two) ** 2 / (self.mean_product(both, both) or 1.0)

    def poisson_amplitudes(self, statistic: Statistic) -> tuple[float, float] | None:
        """1/nbar and 1/nbar^2 as this statistic weights the sky; None without a repeated sample of known noise."""
        name = max(statistic.tracers, key=statistic.tracers.count)
        footprint = self.footprints[name]
        if statistic.tracers.count(name) < 2 or footprint.noise is None:
            return None
        weights = self.maps[self.times(*self.pair(statistic))]
        pair, triple = (footprint.noise[n] * footprint.mean_noise_profile(weights, n + 1) for n in (0, 1))
        return pair, triple
