"""Best fits and Fisher matrices, for checks and forecasts."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import least_squares

from ..core.gaussian import Gaussian
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError

Prediction = Callable[[Mapping[str, float]], FloatArray]


def slopes(predict: Prediction, point: Mapping[str, float], steps: Mapping[str, float]) -> FloatArray:
    """Central differences along each parameter of `steps`, with shape (n_point, n_parameter)."""
    columns = [
        (predict({**point, name: point[name] + step}) - predict({**point, name: point[name] - step})) / (2 * step)
        for name, step in steps.items()
    ]
    return np.column_stack(columns)


def fisher_matrix(gaussian: Gaussian, derivatives: FloatArray) -> FloatArray:
    whitened = gaussian.whitening @ derivatives
    return gaussian.hartlap * whitened.T @ whitened


def best_fit(
    gaussian: Gaussian, predict: Prediction, start: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters of least chi-squared, and their marginal errors from the curvature there."""

    def residuals(values: FloatArray) -> FloatArray:
        return gaussian.whitening @ (predict(dict(zip(start, values, strict=True))) - gaussian.values)

    result = least_squares(residuals, list(start.values()), x_scale="jac")
    if not result.success:
        raise InputError(f"the fit of {', '.join(start)} did not converge: {result.message}")
    errors = np.sqrt(np.diag(np.linalg.pinv(result.jac.T @ result.jac)))
    return dict(zip(start, result.x.tolist(), strict=True)), dict(zip(start, errors.tolist(), strict=True))
