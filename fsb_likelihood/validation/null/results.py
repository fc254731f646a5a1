"""A null test, and its p-value among many."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...runtime.arrays import FloatArray

FALSE_ALARM = 0.01  # the chance that any test of a clean survey fails, if the errors are right
ERROR_MARGIN = 1.1  # on every error: analytic ones can be this much too small, and their tails are not Gaussian


@dataclass(frozen=True)
class NullTest:
    group: str  # the section of the report
    name: str
    chi2: float
    degrees: int
    p_value: float
    x: FloatArray  # what its picture shows: where each point is,
    pulls: FloatArray  # and how many sigma it is from zero

    def overall_p_value(self, count: int) -> float:
        """The chance that the worst of `count` independent tests is this bad."""
        return float(-np.expm1(count * np.log1p(-min(self.p_value, 1 - 1e-16))))


def chi2_test(group: str, name: str, x: FloatArray, values: FloatArray, covariance: FloatArray) -> NullTest:
    """That `values` scatter about zero with this covariance."""
    sigma = np.sqrt(np.diag(covariance))
    chi2 = float((values / sigma) @ np.linalg.solve(covariance / np.outer(sigma, sigma), values / sigma))
    return NullTest(
        group, name, chi2, values.size, stats.chi2.sf(chi2 / ERROR_MARGIN**2, values.size), x, values / sigma
    )
