"""The best fit of a polynomial model under Gaussian priors, by Newton's method, from many starts at once."""

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import BoolArray, FloatArray
from .derivatives import Derivatives

UNDETERMINED = "the data leave a combination of the marginalised parameters free; give them Gaussian priors"
_MOST_STEPS, _MOST_HALVINGS = 60, 30
_PATIENCE, _HOPELESS_COST = 12, 100.0  # a start still this far above the lowest after these steps is left there
_SHORT_STEP = 1.0  # of gain in the cost


class NoFit(Exception):
    """The marginalised parameters have no best fit that can be trusted."""


@dataclass(frozen=True)
class Cost:
    """chi^2 / 2 of the data and the priors, as a function of the variables x.

    With the monomials c(x), it is constant + linear . c + c . gram . c / 2 + sum of precisions (x - means)^2 / 2.
    For whitened templates T and data d, gram = T T^t, linear = -T d and constant = d . d / 2.
    """

    monomials: Derivatives
    gram: FloatArray
    linear: FloatArray
    constant: float
    means: FloatArray
    precisions: FloatArray  # zero for a flat prior
    positive: BoolArray  # the variables that must stay above zero

    def of_priors(self, x: FloatArray) -> FloatArray:
        return (x - self.means) ** 2 @ self.precisions / 2

    def evaluate(self, x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At points (n, n_variable): the cost, its gradient by the monomials, and the table of their derivatives."""
        table = self.monomials.table(x)
        values = self.monomials.values(table)
        pulls = values @ self.gram + self.linear
        cost = self.constant + (values * (pulls + self.linear)).sum(axis=1) / 2 + self.of_priors(x)
        return np.where((x[:, self.positive] > 0).all(axis=1), cost, np.inf), pulls, table


@dataclass(frozen=True)
class Minima:
    """One for each start. The matrices are in the directions that were free."""

    x: FloatArray
    cost: FloatArray
    fisher: FloatArray  # J^t C^-1 J, plus the priors' precisions
    hessian: FloatArray  # the cost's true curvature, or `fisher` where that is not positive
    converged: BoolArray


def _positive_or(hessian: FloatArray, fisher: FloatArray) -> FloatArray:
    """Far from a minimum, or where two minima merge, the Hessian is no guide, and the Fisher matrix stands in."""
    margin = hessian - 0.05 * fisher
    try:
        np.linalg.cholesky(margin)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.einsum("nii->ni", fisher))
        lowest = np.linalg.eigvalsh(margin / scale[:, None] / scale[:, :, None])[:, :1, None]
        return np.where(lowest > 0, hessian, fisher)
    return hessian


def minimise(cost: Cost, starts: FloatArray, *, tolerance: float, directions: FloatArray | None = None) -> Minima:
    """From each of `starts` (n, n_variable), moving only along the columns of `directions`, if it is given.

    A start has converged when a step would gain less than `tolerance`, times the square of one plus its cost above
    the lowest, and less than a quarter of that cost: those of little weight need little accuracy.
    """
    x, (value, pulls, table) = starts, cost.evaluate(starts)
    stuck = np.full(len(x), False)
    for number in range(_MOST_STEPS):
        slopes = cost.monomials.slopes(table)
        gradient = (slopes @ pulls[..., None])[..., 0] + cost.precisions * (x - cost.means)
        against_gram = (slopes.reshape(-1, len(cost.gram)) @ cost.gram).reshape(slopes.shape)
        fisher = against_gram @ slopes.transpose(0, 2, 1) + np.diag(cost.precisions)
        hessian = fisher + cost.monomials.curvature(table, pulls)
        if directions is not None:
            gradient = gradient @ directions
            fisher, hessian = directions.T @ fisher @ directions, directions.T @ hessian @ directions
        try:
            curvature = _positive_or(hessian, fisher)
            step = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
        except np.linalg.LinAlgError:
            raise NoFit(UNDETERMINED) from None
        gain = -(gradient * step).sum(axis=1) / 2
        step = step if directions is None else step @ directions.T
        excess = value - value.min()
        converged = np.abs(gain) < np.minimum(tolerance * (1 + excess) ** 2, tolerance + excess / 4)
        given_up = stuck | ((excess > _HOPELESS_COST) & (number >= _PATIENCE))
        if (converged | given_up).all():
            # The last step is taken untested, so only where the parabola holds.
            short = converged & (gain < _SHORT_STEP)
            return Minima(x + short[:, None] * step, value - short * gain, fisher, curvature, converged)

        step[given_up] = 0.0
        for halving in range(_MOST_HALVINGS + 1):
            trial, pulls, table = cost.evaluate(x + step)
            if not (worse := ~(trial <= value + 1e-7)).any():
                break
            if halving == _MOST_HALVINGS - 1:
                stuck |= worse
            step[worse] *= ~stuck[worse, None] / 2
        x, value = x + step, trial
    return Minima(x, value, fisher, curvature, converged)
