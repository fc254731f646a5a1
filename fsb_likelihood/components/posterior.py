"""The means and widths of a run's posterior without a chain, by adaptive importance sampling of its few parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..runtime.quiet import quiet
from .cobaya_model import CobayaModel

_MOST_SAMPLED = 6
_DEGREES = 4  # of the Student's t from which points are drawn
_ROUNDS = 5
_WANTED_SAMPLES = 150  # effective ones


class Moments(NamedTuple):
    mean: float
    error: float


def _evaluated(model: CobayaModel, point: FloatArray) -> tuple[float, list[float]]:
    """The log posterior, and the derived parameters."""
    result = model.model.logposterior(point)
    is_possible = np.isfinite(result.logpost)
    return result.logpost, list(result.derived) if is_possible else [0.0] * len(model.model.derived_params)


def check_summable(model: CobayaModel) -> None:
    if not 0 < (size := len(model.point)) <= _MOST_SAMPLED:
        raise InputError(
            f"the run must sample 1 to {_MOST_SAMPLED} parameters, not {size}; move the samples' own to `marginalise`"
        )


def posterior_moments(model: CobayaModel, start: Mapping[str, float], covariance: FloatArray) -> dict[str, Moments]:
    """Of each sampled and derived parameter, from a `start` and a rough `covariance` of the sampled ones."""
    size = len(model.point)
    centre, root = np.array([start[name] for name in model.point]), np.linalg.cholesky(covariance)
    with quiet():
        simplex = {"initial_simplex": np.vstack([np.zeros(size), np.eye(size) / 2]), "xatol": 0.2, "fatol": 0.1}
        peak = minimize(
            lambda x: -_evaluated(model, centre + root @ x)[0], np.zeros(size), method="Nelder-Mead", options=simplex
        )
        centre = centre + root @ peak.x
        for number in range(_ROUNDS):
            count = (256 if number else 32) * 2 ** (size // 2)  # the first round only finds the width
            draws = stats.t.ppf(stats.qmc.Sobol(size, rng=number).random(count), _DEGREES)
            points = centre + draws @ root.T
            log_posteriors, derived = zip(*(_evaluated(model, point) for point in points), strict=True)
            log_weights = np.array(log_posteriors) - stats.t.logpdf(draws, _DEGREES).sum(axis=1)
            weights = np.exp(log_weights - log_weights.max())
            weights /= weights.sum()
            values = np.hstack([points, derived])
            means, effective = weights @ values, 1 / (weights @ weights)
            if number and effective > _WANTED_SAMPLES:
                errors = np.sqrt(weights @ (values - means) ** 2)
                return dict(zip([*model.point, *model.model.derived_params], map(Moments, means, errors), strict=True))
            trust = effective / (effective + 2 * size)
            spread = (points - means[:size]).T * weights @ (points - means[:size])
            centre, root = means[:size], np.linalg.cholesky(trust * spread + (1 - trust) / 2 * root @ root.T)
    raise InputError("the posterior is too far from Gaussian to be summed; sample it with cobaya-run")
