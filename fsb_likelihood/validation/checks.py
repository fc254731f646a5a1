"""Pass or fail for each test of an ensemble."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..core.gaussian import correlation_of
from ..runtime.arrays import BoolArray, FloatArray
from .summary import Summary

_FALSE_ALARM = 0.003  # the chance that the scatter of a finite ensemble fails one test


@dataclass(frozen=True)
class Check:
    """A test fails if its value is further from the target than both the tolerance and chance allow."""

    name: str
    value: float
    target: float
    tolerance: float
    chance: float = 0.0  # how far the scatter of this many mocks can move the value

    @property
    def passed(self) -> bool:
        return bool(abs(self.value - self.target) <= max(self.tolerance, self.chance))


def _sigmas(trials: int = 1) -> float:
    """The deviation that the worst of `trials` unit Gaussians exceeds only with the false-alarm probability."""
    return float(stats.norm.isf(_FALSE_ALARM / 2 / trials))


def _chance(samples: FloatArray, trials: int = 1) -> float:
    """How far the mean of `samples` can stray by chance, if it is the worst of `trials` such means."""
    return float(_sigmas(trials) * np.std(samples, ddof=1) / np.sqrt(len(samples)))


def amplitudes(summary: Summary, rows: BoolArray, template: FloatArray) -> tuple[FloatArray, float]:
    """Each mock's residual r as a multiple of the `template` t on some points, and the error of one such value.

    They are t^T C^-1 r / F, of shape (n_mock,), and F^-1/2, where F = t^T C^-1 t.
    """
    weights = np.linalg.solve(summary.dataset.covariance[np.ix_(rows, rows)], template[rows])
    information = float(weights @ template[rows])
    return summary.residuals[:, rows] @ weights / information, information**-0.5


def _bias_checks(summary: Summary) -> Iterator[Check]:
    """Masked less full-sky bandpowers over their scatter (as in eq. 34 of arXiv:2409.07980), and their amplitude."""
    scaled = summary.residuals / summary.values.std(axis=0, ddof=1)
    worst = scaled[:, np.argmax(np.abs(scaled.mean(axis=0)))]
    chance = _chance(worst, trials=scaled.shape[1])
    yield Check("mask bias of the worst band (sigma)", worst.mean(), target=0, tolerance=0.5, chance=chance)
    for name in (each for each in ("all C_ell", "all FSB") if each in summary.parts):
        shifts, error = amplitudes(summary, summary.parts[name], summary.signal.mean(axis=0) + summary.offset)
        bias, chance = shifts.mean() / error, _chance(shifts / error)
        yield Check(f"mask bias of the amplitude of {name} (sigma)", bias, target=0, tolerance=0.3, chance=chance)


def _covariance_checks(summary: Summary) -> Iterator[Check]:
    """The mocks' sample covariance against the mean of their analytic ones."""
    count, size = summary.values.shape
    yield Check("covariances that are not positive definite", summary.indefinite, target=0, tolerance=0)
    deviations = summary.values - summary.dataset.values
    squares = deviations**2 / np.diag(summary.dataset.covariance) * count / (count - 1)
    chance = _chance(squares.mean(axis=1))
    yield Check("simulated / analytic variance, mean", squares.mean(), target=1, tolerance=0.05, chance=chance)
    ratios = np.sqrt(squares.mean(axis=0))
    worst = ratios[np.argmax(np.abs(ratios - 1))]
    chance = _sigmas(size) / np.sqrt(2 * count)
    yield Check("simulated / analytic error, worst band", worst, target=1, tolerance=0.2, chance=chance)
    difference = np.abs(np.corrcoef(summary.values.T) - correlation_of(summary.dataset.covariance)).max()
    chance = _sigmas(size * (size + 1) // 2) / np.sqrt(count)
    yield Check("simulated - analytic correlation, worst pair", difference, target=0, tolerance=0.15, chance=chance)


def _chi2_checks(summary: Summary) -> Iterator[Check]:
    """The mocks' chi-squared values under the completed covariance, against the chi-squared distribution."""
    trials, sizes = len(summary.parts), [int(rows.sum()) for rows in summary.parts.values()]
    for name, size, chi2 in zip(summary.parts, sizes, summary.chi2[:, -1].T, strict=True):
        if name.startswith("all"):
            chance = _chance(chi2 / size)
            yield Check(f"chi-squared per point, {name}", chi2.mean() / size, target=1, tolerance=0.05, chance=chance)
        distance = stats.kstest(chi2, "chi2", args=(size,)).statistic
        chance = stats.kstwo.isf(_FALSE_ALARM / trials, chi2.size)
        yield Check(f"KS distance, {name}", distance, target=0, tolerance=0.1, chance=chance)


def _pull_checks(summary: Summary) -> Iterator[Check]:
    """Pulls, (fit - truth) / error, should have zero mean and unit width."""
    for name, pulls in summary.pulls.items():
        yield Check(f"pull of {name}, mean", pulls.mean(), target=0, tolerance=0.2, chance=_chance(pulls))
        chance = _sigmas() / np.sqrt(2 * pulls.size)
        yield Check(f"pull of {name}, width", pulls.std(ddof=1), target=1, tolerance=0.12, chance=chance)
    for name, pull in summary.mean_pulls.items():
        chance = _sigmas() / np.sqrt(len(summary.values))
        yield Check(f"{name} from the mean mock (sigma)", pull, target=0, tolerance=0.3, chance=chance)


def run_checks(summary: Summary) -> list[Check]:
    tests = (_bias_checks, _covariance_checks, _chi2_checks, _pull_checks)
    return [check for test in tests for check in test(summary)]
