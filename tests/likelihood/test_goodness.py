import numpy as np
import pytest
from scipy import stats

from fsb_likelihood.core.gaussian import Gaussian
from fsb_likelihood.likelihood.goodness import goodness_of_fit


@pytest.mark.parametrize("n_mocks", [0, 60])
@pytest.mark.parametrize("rows", [slice(None), slice(0, 5)])
def test_p_values_of_a_true_model_are_uniform(rows, n_mocks):
    """Twelve correlated points; of eight parameters the data determine some, and the priors others."""
    rng = np.random.default_rng(0)
    root, slopes = np.eye(12) + 0.15 * rng.normal(size=(12, 12)), rng.normal(size=(12, 8))
    widths, found, naive = np.geomspace(0.02, 30, 8), [], []
    for _ in range(1000):
        data = slopes @ rng.normal(0, widths) + root @ rng.normal(size=12)
        covariance = np.cov(root @ rng.normal(size=(12, n_mocks))) if n_mocks else root @ root.T
        hartlap = Gaussian(data, covariance, n_mocks=n_mocks).hartlap
        precision = hartlap * np.linalg.inv(covariance)
        posterior = np.linalg.inv(slopes.T @ precision @ slopes + np.diag(widths**-2))
        best = slopes @ posterior @ slopes.T @ precision @ data
        part = Gaussian(data[rows], covariance[rows, rows])
        result = goodness_of_fit(part, best[rows], slopes[rows], hartlap * posterior, n_mocks)
        found.append(result.p_value)
        naive.append(stats.chi2.sf(result.chi2, result.points))
    assert stats.kstest(found, "uniform").statistic < 0.06
    assert stats.kstest(naive, "uniform").statistic > 0.12  # the test can tell
