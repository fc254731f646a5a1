"""Quadrature along the one direction in which a sample's parameters are far from Gaussian.

At one loop, C_ell is a parabola in b2 + (2/3) bs, so that combination's posterior is skewed, and can have two peaks.
At each of its nodes the sample's other parameters are fitted and integrated by Laplace's method, with the other
samples' taken to respond linearly. This is the nested Laplace approximation of Tierney and Kadane (1986).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.special import ndtr

from ...runtime.arrays import FloatArray, IntArray
from .derivatives import Derivatives
from .newton import Cost, NoFit, minimise

_REACH, _NODES, _MOST_NODES = 8.0, 17, 201  # the reach is in standard deviations
_PRIOR_REACH = 5.0  # of the search for other peaks, in the prior's widths
_FLAT_REACH = 30.0  # where no prior bounds the search for other peaks
_WIDE_SPACING = 0.7  # of the nodes, in standard deviations; a posterior that needs them all is steep on one side
_NEGLIGIBLE, _FLOOR = 7.0, 20.0  # below the peak of the log density


@lru_cache(maxsize=16)
def _refinement(count: int) -> FloatArray:
    """The cubic spline from `count` equally spaced nodes to a grid that is eight times finer."""
    return CubicSpline(np.arange(count), np.eye(count))(np.linspace(0, count - 1, 8 * count - 7))


def _refined(log_density: FloatArray) -> FloatArray:
    """On the finer grid. A far node can be lower by thousands, so the spline is kept from ringing."""
    floored = np.maximum(log_density, log_density.max() - _FLOOR)
    ceiling = np.repeat(np.maximum(floored[:-1], floored[1:]), 8) + 0.15  # a Gaussian's peak can be 1/8 above them
    return np.minimum(_refinement(floored.size) @ floored, np.append(ceiling, floored[-1]))


@dataclass(frozen=True)
class BestFit:
    """The joint minimum of the cost, with what its neighbourhood needs."""

    x: FloatArray
    fisher: FloatArray
    values: FloatArray  # of the monomials
    pulls: FloatArray  # the cost's gradient by the monomials
    slopes_on_gram: FloatArray  # (n_variable, n_monomial)


@dataclass(frozen=True)
class Profile:
    """One sample's posterior along its axis."""

    log_correction: float  # ln of its integral over that of the Gaussian
    reaches_edge: bool
    lowest_cost: float  # above the best fit's; negative if the nodes found a deeper minimum
    deepest: FloatArray  # the sample's variables at that node
    path: FloatArray  # (n_node, n_variable): the best fit at each node
    density: FloatArray  # on the refined grid
    hessians: FloatArray  # across the axis, at each node
    fisher: FloatArray  # of the sample's variables, with the others' marginalised


class Axis:
    """The sample's `variables` are places among all of them, and `axis` . x is the combination to integrate over."""

    def __init__(self, name: str, exponents: IntArray, variables: IntArray, axis: FloatArray) -> None:
        self.name, self.variables, self._axis, self._across = name, variables, axis, null_space(axis[None])
        self._others = np.setdiff1d(np.arange(exponents.shape[1]), variables)
        self._rows = np.flatnonzero(exponents[:, variables].any(axis=1))  # the monomials that the sample has a part in
        self._monomials = Derivatives(exponents[np.ix_(self._rows, variables)])
        self._other_exponents = exponents[np.ix_(self._rows, self._others)]
        self._shared = np.flatnonzero(self._other_exponents.any(axis=1))
        self._bend = np.zeros((_NODES, variables.size))  # of the last path from a straight line; it saves Newton a step

    def _own_cost(self, cost: Cost, best: BestFit) -> Cost:
        """The cost above the best fit's, as a function of this sample's variables alone."""
        rows, others, own = self._rows, self._others, self.variables
        coupling = best.slopes_on_gram[others][:, rows]
        absorbed = coupling.T @ np.linalg.solve(best.fisher[others][:, others], coupling)
        gram, values, pulls = cost.gram[rows][:, rows] - absorbed, best.values[rows], best.pulls[rows]
        priors = (best.x[own] - cost.means[own]) ** 2 @ cost.precisions[own] / 2
        constant = values @ gram @ values / 2 - pulls @ values - priors
        held = np.ones(rows.size)  # the other samples' factors in each monomial
        held[self._shared] = (best.x[others] ** self._other_exponents[self._shared]).prod(axis=1)
        linear = held * (pulls - gram @ values)
        prior = cost.means[own], cost.precisions[own], cost.positive[own]
        return Cost(self._monomials, held[:, None] * gram * held, linear, constant, *prior)

    def _offsets(self, cost: Cost, centre: FloatArray, sigma: float, wide: bool) -> tuple[FloatArray, bool]:
        """The nodes, as distances along the axis from the best fit, and whether the first is at the bound of zero."""
        lowest, highest, used = -_REACH * sigma, _REACH * sigma, self._axis != 0
        if wide and cost.precisions[used].all():
            middle = self._axis @ (cost.means - centre)
            reach = _PRIOR_REACH * np.sqrt(self._axis[used] ** 2 @ (1 / cost.precisions[used]))
            lowest, highest = min(1.5 * lowest, middle - reach), max(1.5 * highest, middle + reach)
        elif wide:
            lowest, highest = -_FLAT_REACH * sigma, _FLAT_REACH * sigma
        bound = -0.9999 * self._axis @ centre if cost.positive[used].any() else -np.inf
        count = int(min(1 + np.ceil((highest - lowest) / (_WIDE_SPACING * sigma)), _MOST_NODES)) if wide else _NODES
        return np.linspace(max(lowest, bound), highest, count), bool(bound > lowest)

    def profile(self, cost: Cost, best: BestFit, covariance: FloatArray, *, wide: bool) -> Profile:
        """Around the best fit, or if `wide` across the whole prior. `covariance` is the inverse Fisher matrix."""
        own_cost, centre = self._own_cost(cost, best), best.x[self.variables]
        covariance = covariance[self.variables][:, self.variables]
        variance = float(self._axis @ covariance @ self._axis)
        offsets, bounded = self._offsets(own_cost, centre, np.sqrt(variance), wide)
        line = centre + offsets[:, None] * (covariance @ self._axis) / variance
        starts = line + (0.0 if wide else self._bend)
        kept_positive = own_cost.positive & (self._axis == 0)
        starts[:, kept_positive] = np.maximum(starts[:, kept_positive], 0.3 * centre[kept_positive])
        minima = minimise(own_cost, starts, tolerance=3e-3, directions=self._across)

        fisher = np.linalg.inv(covariance)
        gaussian_volume = np.linalg.slogdet(self._across.T @ fisher @ self._across)[1]
        log_density = -minima.cost - (np.linalg.slogdet(minima.hessian)[1] - gaussian_volume) / 2
        matters = log_density > log_density.max() - _NEGLIGIBLE
        if not np.isfinite(log_density).all() or not minima.converged[matters].all():
            raise NoFit(f"the fit of the marginalised parameters of {self.name} did not converge")
        if not wide:
            self._bend = np.where(minima.converged[:, None], minima.x - line, 0.0)

        # For a Gaussian, the trapezoidal rule at a spacing of one standard deviation is exact to 1e-8.
        peak = log_density.max()
        integral = np.trapezoid(np.exp(log_density - peak), offsets)
        lowest, deepest = minima.cost.min(), int(np.argmin(minima.cost))
        if wide:  # another peak may lie between the nodes
            costs = -_refined(-minima.cost)
            lowest, deepest = costs.min(), round(np.argmin(costs) / 8)
        return Profile(
            log_correction=float(peak + np.log(integral / np.sqrt(2 * np.pi * variance))),
            reaches_edge=bool(matters[-1] or (matters[0] and not bounded)),
            lowest_cost=float(lowest),
            deepest=minima.x[deepest],
            path=minima.x,
            density=np.exp(_refined(log_density) - peak),
            hessians=minima.hessian,
            fisher=fisher,
        )

    def reshaped(self, profile: Profile, deviation: FloatArray) -> FloatArray:
        """A draw from the sample's posterior, given the `deviation` of a draw from the Gaussian about the best fit.

        Along the axis it keeps its quantile, and across it its size in standard deviations. So the correlations
        between samples survive.
        """
        regression = np.linalg.solve(profile.fisher, self._axis)
        variance, along = self._axis @ regression, self._axis @ deviation
        across = self._across.T @ (deviation - regression * along / variance)
        white = np.linalg.cholesky(self._across.T @ profile.fisher @ self._across).T @ across

        cumulative = np.cumsum(profile.density) - profile.density / 2
        quantile = ndtr(along / np.sqrt(variance))
        place = np.interp(quantile * profile.density.sum(), cumulative, np.arange(cumulative.size))
        cell = min(int(place / 8), len(profile.path) - 2)
        share = place / 8 - cell
        on_path = (1 - share) * profile.path[cell] + share * profile.path[cell + 1]
        local = np.linalg.cholesky(profile.hessians[round(place / 8)])
        return on_path + self._across @ np.linalg.solve(local.T, white)
