"""The marginal likelihood of one cosmology, with the best fit of the nuisance parameters and draws of them.

    ln L = -chi^2_min / 2 - ln det F / 2 + the correction along each sample's axis

Here chi^2 includes the priors, and F = J^t C^-1 J + the priors' precisions. That is exact for parameters that
enter linearly, and is Laplace's method for the rest. The Jeffreys prior multiplies it by sqrt(det F).
"""

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...core.gaussian import Gaussian
from ...runtime.arrays import FloatArray
from ...runtime.errors import InputError
from ...theory.projection.polynomial import Monomials, Templates
from .axis import Axis, BestFit, Profile
from .derivatives import Derivatives
from .newton import UNDETERMINED, Cost, NoFit, minimise
from .priors import Prior

log = logging.getLogger(__name__)

_AXES = ({"b2": 1.0, "bs": 2 / 3}, {"b1": 1.0})  # a sample takes the first in which it has a marginalised parameter
_FIRST_GUESSES = {"b1": 1.5, "s": 0.4, "noise_cl": 1.0, "noise_pair": 1.0, "noise_triple": 1.0}  # under flat priors
_SEARCH_EVERY = 100  # evaluations, for a peak far from the best fit
_MISSED_WEIGHT = 0.02  # in ln L


@dataclass(frozen=True)
class Marginal:
    log_likelihood: float
    best: dict[str, float]  # the marginalised parameters that fit best
    draw: dict[str, float]  # one sample of their posterior at this cosmology


@dataclass(frozen=True)
class _Integral:
    log_value: float
    best: BestFit
    profiles: list[Profile]
    mean_chi2: float  # of the data, over the posterior


class Marginaliser:
    """Integrates `gaussian` over the parameters that have `priors`, for templates with these `monomials`."""

    def __init__(
        self, monomials: Monomials, gaussian: Gaussian, priors: Mapping[str, Prior], *, jeffreys: bool
    ) -> None:
        self._gaussian, self._jeffreys, self._monomials = gaussian, jeffreys, monomials
        self._data = gaussian.whitening @ gaussian.values
        self._idle = {name: prior for name, prior in priors.items() if name not in monomials.names}
        if flat := [name for name, prior in self._idle.items() if prior.is_flat]:
            raise InputError(
                f"marginalise: {', '.join(flat)} would have a flat prior, but no effect on the kept points"
            )

        # The variables x are the monomials' factors, such as 5 s - 2.
        places = [place for place, name in enumerate(monomials.names) if name in priors]
        self._names, factors = [monomials.names[place] for place in places], [monomials.factors[p] for p in places]
        self._scales, self._offsets = monomials.scales[places], monomials.offsets[places]
        means, widths = np.array([priors[name] for name in self._names]).reshape(-1, 2).T
        guesses = np.where(np.isfinite(widths), means, [_FIRST_GUESSES.get(each, 0.0) for _, each in factors])
        self._first_guess = self._start = self._scales * guesses + self._offsets
        self._precisions = 1 / (self._scales * widths) ** 2
        self._positive = np.array([each == "b1" for _, each in factors], dtype=bool) & (guesses > 0)
        self._unit_factors = dict(zip(self._names, (1 - self._offsets) / self._scales, strict=True))

        exponents = (monomials.places[..., None] == places).sum(axis=1)
        self._derivatives, self._axes = Derivatives(exponents), []
        for sample in dict.fromkeys(tracer for tracer, _ in factors):
            variables = np.flatnonzero([tracer == sample for tracer, _ in factors])
            choices = [np.array([weights.get(factors[place][1], 0.0) for place in variables]) for weights in _AXES]
            axis = next((each for each in choices if each.any()), None)
            if axis is not None and exponents[:, variables].sum(axis=1).max() > 1:
                self._axes.append(Axis(sample, exponents, variables, axis))
        self._evaluations, self._two_peaked = 0, set[str]()

    def _best_fit(self, cost: Cost, start: FloatArray) -> tuple[BestFit, float]:
        for each in (start, self._first_guess):
            minimum = minimise(cost, each[None], tolerance=1e-5)
            if minimum.converged[0]:
                _, pulls, table = cost.evaluate(minimum.x)
                values, slopes = self._derivatives.values(table)[0], self._derivatives.slopes(table)[0]
                return BestFit(minimum.x[0], minimum.fisher[0], values, pulls[0], slopes @ cost.gram), minimum.cost[0]
        raise NoFit("the fit of the marginalised parameters did not converge; give b1 a Gaussian prior, or sample it")

    def _profile(self, axis: Axis, cost: Cost, best: BestFit, covariance: FloatArray) -> Profile:
        """Near the best fit, unless the posterior reaches further. Now and then the whole prior is searched."""
        if axis.name not in self._two_peaked:
            near = axis.profile(cost, best, covariance, wide=False)
            if not near.reaches_edge and self._evaluations % _SEARCH_EVERY:
                return near
        wide = axis.profile(cost, best, covariance, wide=True)
        if wide.reaches_edge:
            raise NoFit(f"the data leave the biases of {axis.name} unbounded; give them Gaussian priors")
        if axis.name not in self._two_peaked and not near.reaches_edge:
            if wide.log_correction - near.log_correction < _MISSED_WEIGHT:
                return near
            self._two_peaked.add(axis.name)
            log.warning(
                "The biases of %s have a second, distant peak. From here on every step integrates over both, which "
                "is slower; the %d before it did not. A narrower prior on b2 can rule one out.",
                axis.name, self._evaluations,
            )  # fmt: skip
        return wide

    def _integrate(self, cost: Cost) -> _Integral:
        start = self._start
        for _ in range(1 + len(self._axes)):  # each round moves to any deeper minimum that the nodes have found
            best, lowest = self._best_fit(cost, start)
            sign, log_determinant = np.linalg.slogdet(best.fisher)
            covariance = np.linalg.inv(best.fisher)
            inflation = np.diag(covariance) * np.diag(best.fisher)  # of each variance, by the other parameters
            if sign <= 0 or np.any(inflation > 1e9):
                raise NoFit(UNDETERMINED)
            profiles = [self._profile(axis, cost, best, covariance) for axis in self._axes]
            deeper = [(axis, each) for axis, each in zip(self._axes, profiles, strict=True) if each.lowest_cost < -0.05]
            start = best.x.copy()
            for axis, profile in deeper:
                start[axis.variables] = profile.deepest
            if not deeper:
                break
        self._start = best.x

        gaussian = self._precisions > 0
        volume = np.log(self._precisions[gaussian]).sum() + np.log(2 * np.pi / self._scales[~gaussian] ** 2).sum()
        occam = 0.0 if self._jeffreys else (volume - log_determinant) / 2
        fitted = best.x.size - self._precisions @ np.diag(covariance)  # the parameters that the data determine
        mean_chi2 = float(2 * (lowest - cost.of_priors(best.x)) + (0.0 if self._jeffreys else fitted))
        return _Integral(occam - lowest + sum(each.log_correction for each in profiles), best, profiles, mean_chi2)

    def _integrate_mixture(self, cost: Cost, n_mocks: int) -> _Integral:
        """Sellentin and Heavens' likelihood is a Gaussian whose precision is scaled by a gamma-distributed w.

        The integral over ln w is by Laplace's method too, at its peak w = n_mocks / (n_mocks - 1 + <chi^2>).
        """
        scale = 1.0
        for _ in range(30):
            integral = self._integrate(_weighted(cost, scale))
            peak = n_mocks / (n_mocks - 1 + integral.mean_chi2 / scale)
            if abs(peak / scale - 1) < 1e-4:
                log_weight = (n_mocks * (1 + np.log(scale * (n_mocks - 1) / n_mocks)) - (n_mocks - 1) * scale) / 2
                return replace(integral, log_value=integral.log_value + log_weight)
            scale = peak
        raise NoFit("the scale of the covariance from mocks did not converge; set covariance_correction: hartlap")

    def _named(self, x: FloatArray) -> dict[str, float]:
        return dict(zip(self._names, ((x - self._offsets) / self._scales).tolist(), strict=True))

    def _draw(self, integral: _Integral, rng: np.random.Generator) -> dict[str, float]:
        best = integral.best
        deviation = np.linalg.solve(np.linalg.cholesky(best.fisher).T, rng.standard_normal(best.x.size))
        x = best.x + deviation
        for axis, profile in zip(self._axes, integral.profiles, strict=True):
            x[axis.variables] = axis.reshaped(profile, deviation[axis.variables])
        return self._named(x) | {name: float(rng.normal(*prior)) for name, prior in self._idle.items()}

    def __call__(self, templates: Templates, params: Mapping[str, float]) -> Marginal:
        """`params` holds the nuisance parameters that are not marginalised. Equal arguments give equal draws."""
        given = self._monomials({**params, **self._unit_factors})
        whitened = (given[:, None] * templates.values) @ self._gaussian.whitening.T
        data_terms = whitened @ whitened.T, -whitened @ self._data, float(self._data @ self._data) / 2
        cost = Cost(self._derivatives, *data_terms, self._first_guess, self._precisions, self._positive)
        if self._gaussian.student_mocks:
            integral = self._integrate_mixture(cost, self._gaussian.student_mocks)
        else:
            integral = self._integrate(_weighted(cost, self._gaussian.hartlap))
        self._evaluations += 1
        rng = np.random.default_rng(zlib.crc32(cost.linear.astype(np.float32).tobytes()))
        best = self._named(integral.best.x) | {name: prior.mean for name, prior in self._idle.items()}
        return Marginal(float(integral.log_value), best, self._draw(integral, rng))


def _weighted(cost: Cost, weight: float) -> Cost:
    """With the data's precision multiplied by `weight`."""
    if weight == 1:
        return cost
    return replace(cost, gram=weight * cost.gram, linear=weight * cost.linear, constant=weight * cost.constant)
