"""Pass or fail for each test of an ensemble."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..core.gaussian import correlation_of
from ..runtime.arrays import FloatArray
from .summary import Summary

_FALSE_ALARM = 0.003  # the chance that the scatter of a finite ensemble fails one test


@dataclass(frozen=True)
class Check:
    """A test fails if its value is further from the target than both the tolerance and chance allow."""

    name: str
    value: float
    target: float
    tolerance: float
    chance: float = 0.0

    @property
    def passed(self) -> bool:
        return bool(abs(self.value - self.target) <= max(self.tolerance, self.chance))


def _sigmas(trials: int = 1) -> float:
    return float(stats.norm.isf(_FALSE_ALARM / 2 / trials))


def _chance(samples: FloatArray, trials: int = 1) -> float:
    """How far the mean of `samples` can stray."""
    return float(_sigmas(trials) * np.std(samples, ddof=1) / np.sqrt(len(samples)))


def amplitudes(summary: Summary, rows: np.ndarray, template: FloatArray) -> tuple[FloatArray, float]:
    """Each mock's residual as a multiple of `template` on some points, and the error of one such value."""
    weights = np.linalg.solve(summary.dataset.covariance[np.ix_(rows, rows)], template[rows])
    information = float(weights @ template[rows])
    return summary.residuals[:, rows] @ weights / information, information**-0.5


def _bias_checks(summary: Summary) -> Iterator[Check]:
    scaled = summary.residuals / summary.values.std(axis=0, ddof=1)
    worst = scaled[:, np.argmax(np.abs(scaled.mean(axis=0)))]
    yield Check("mask bias of the worst band (sigma)", worst.mean(), 0, 0.5, _chance(worst, scaled.shape[1]))
    for name in (each for each in ("all C_ell", "all FSB") if each in summary.parts):
        shifts, error = amplitudes(summary, summary.parts[name], summary.signal.mean(axis=0) + summary.offset)
        yield Check(
            f"mask bias of the amplitude of {name} (sigma)", shifts.mean() / error, 0, 0.3, _chance(shifts / error)
        )


def _covariance_checks(summary: Summary) -> Iterator[Check]:
    count, size = summary.values.shape
    yield Check("covariances that are not positive definite", summary.indefinite, 0, 0)
    squares = (summary.values - summary.dataset.values) ** 2 / np.diag(summary.dataset.covariance) * count / (count - 1)
    yield Check("simulated / analytic variance, mean", squares.mean(), 1, 0.05, _chance(squares.mean(axis=1)))
    ratios = np.sqrt(squares.mean(axis=0))
    worst = ratios[np.argmax(np.abs(ratios - 1))]
    yield Check("simulated / analytic error, worst band", worst, 1, 0.2, _sigmas(size) / np.sqrt(2 * count))
    difference = np.abs(np.corrcoef(summary.values.T) - correlation_of(summary.dataset.covariance)).max()
    chance = _sigmas(size * (size + 1) // 2) / np.sqrt(count)
    yield Check("simulated - analytic correlation, worst pair", difference, 0, 0.15, chance)


def _chi2_checks(summary: Summary) -> Iterator[Check]:
    trials, sizes = len(summary.parts), [int(rows.sum()) for rows in summary.parts.values()]
    for name, size, chi2 in zip(summary.parts, sizes, summary.chi2[:, -1].T, strict=True):
        if name.startswith("all"):
            yield Check(f"chi-squared per point, {name}", chi2.mean() / size, 1, 0.05, _chance(chi2 / size))
        distance = stats.kstest(chi2, "chi2", args=(size,)).statistic
        yield Check(f"KS distance, {name}", distance, 0, 0.1, stats.kstwo.isf(_FALSE_ALARM / trials, chi2.size))


def _pull_checks(summary: Summary) -> Iterator[Check]:
    for name, pulls in summary.pulls.items():
        yield Check(f"pull of {name}, mean", pulls.mean(), 0, 0.2, _chance(pulls))
        yield Check(f"pull of {name}, width", pulls.std(ddof=1), 1, 0.12, _sigmas() / np.sqrt(2 * pulls.size))
    for name, pull in summary.mean_pulls.items():
        yield Check(f"{name} from the mean mock (sigma)", pull, 0, 0.3, _sigmas() / np.sqrt(len(summary.values)))


def run_checks(summary: Summary) -> list[Check]:
    tests = (_bias_checks, _covariance_checks, _chi2_checks, _pull_checks)
    return [check for test in tests for check in test(summary)]
