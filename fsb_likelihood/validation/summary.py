"""An ensemble reduced to the numbers that the tests need. Each mock gets its own covariance, as data would."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..covariance.terms import CovarianceTerms, smooth_covariance
from ..dataset.ensemble import Realisation
from ..dataset.model import Dataset
from ..estimator.estimator import LegSpectra
from ..runtime.arrays import BoolArray, FloatArray
from ..runtime.errors import InputError
from ..runtime.parallel import mapped
from ..runtime.resources import progress
from ..simulation.run import Simulation
from .expectation import expectation
from .fits import MockFits

COVARIANCES = ("disconnected", "+ N222 + N32", "completed")


@dataclass(frozen=True)
class Summary:
    dataset: Dataset  # the mean data vector and the mean analytic covariance
    values: FloatArray  # (n_mock, n_point)
    plain: FloatArray  # the same without any linear term
    signal: FloatArray  # (n_mock, n_point): from the full sky, with any mask correction
    offset: FloatArray  # (n_point,): what the masked sky adds to `signal`, chiefly the Poisson terms
    disconnected: FloatArray  # the mean of this term of the covariance
    n222: FloatArray
    parts: dict[str, BoolArray]  # named sets of points
    chi2: FloatArray  # (n_mock, len(COVARIANCES), n_part), about the mean of the mocks
    indefinite: int  # covariances that are not positive definite
    pulls: dict[str, FloatArray]
    mean_pulls: dict[str, float]  # of the biases fitted to the mean of the mocks
    untested: list[str]  # fits too loose for their pulls to be Gaussian

    @property
    def residuals(self) -> FloatArray:
        """Each mock less what its own full sky predicts, with shape (n_mock, n_point)."""
        return self.values - self.signal - self.offset


def _covariance(simulation: Simulation, mock: Realisation) -> CovarianceTerms:
    estimator = simulation.survey.estimator
    return smooth_covariance(estimator, LegSpectra(estimator.plan.legs, mock.spectra))


class _Assessment(NamedTuple):
    """One mock under its own covariance."""

    terms: FloatArray  # (3, n_point, n_point): the disconnected term, N222 and the total
    chi2: FloatArray  # (len(COVARIANCES), n_part)
    pulls: dict[str, float] | None  # None if the covariance is not positive definite


@dataclass(frozen=True)
class _Assessor:
    """Assesses a mock, given its index. An object, so that it can be sent to other processes."""

    simulation: Simulation
    mean: FloatArray
    parts: list[BoolArray]
    fits: MockFits | None

    def __call__(self, index: int) -> _Assessment:
        mock = self.simulation.ensemble.load(index)
        terms = _covariance(self.simulation, mock)
        sigma = np.sqrt(np.diag(terms.disconnected))
        residuals = (mock.values - self.mean) / sigma
        matrices = np.array([terms.disconnected, terms.total - terms.completion, terms.total]) / np.outer(sigma, sigma)
        chi2 = [
            [residuals[rows] @ np.linalg.solve(matrix[np.ix_(rows, rows)], residuals[rows]) for rows in self.parts]
            for matrix in matrices
        ]
        pulls = None
        if np.linalg.eigvalsh(matrices[-1])[0] > 0:
            pulls = self.fits.pulls(mock.values, terms.total) if self.fits else {}
        return _Assessment(np.array([terms.disconnected, terms.n222, terms.total]), np.array(chi2), pulls)


def _parts(dataset: Dataset) -> dict[str, BoolArray]:
    """The sets of points that get a chi-squared of their own: all, each kind, and each statistic."""
    points = np.arange(dataset.values.size)
    parts = {"all": points >= 0, "all C_ell": dataset.is_kind("cl"), "all FSB": dataset.is_kind("fsb")}
    parts |= {str(block.statistic): (points >= span.start) & (points < span.stop) for block, span in dataset.spans()}
    return {name: rows for name, rows in parts.items() if rows.any()}


def summarise(simulation: Simulation, count: int, processes: int) -> Summary:
    """Reduce the first `count` mocks of a complete ensemble."""
    if count < 10:
        raise InputError(f"{count} mocks are too few to test anything; use at least 10, and better 300")
    survey, rows, spectra = simulation.survey, [], np.zeros(())
    for mock in map(simulation.ensemble.load, range(count)):
        rows.append((mock.values, mock.plain, mock.signal))
        spectra = spectra + mock.signal_spectra / count
    values, plain, signal = np.array(rows).transpose(1, 0, 2)
    mean = values.mean(axis=0)
    layout = survey.dataset(mean, _covariance(simulation, simulation.ensemble.load(0)).disconnected)
    fits = MockFits(layout, simulation.settings) if simulation.settings.kind == "tree" else None
    parts = _parts(layout)

    terms, chi2, pulls = np.zeros((3, mean.size, mean.size)), [], []
    results = mapped(_Assessor(simulation, mean, list(parts.values()), fits), range(count), processes)
    for result in progress(results, "Covariances", total=count):
        terms += result.terms / count
        chi2.append(result.chi2 * count / (count - 1))  # about a mean that holds the mock itself
        if result.pulls is not None:
            pulls.append(result.pulls)
    disconnected, n222, total = terms
    expected = expectation(survey, simulation.settings, spectra)
    return Summary(
        dataset=survey.dataset(mean, total),
        values=values,
        plain=plain,
        signal=expected.factor * signal,
        offset=expected.offset,
        disconnected=disconnected,
        n222=n222,
        parts=parts,
        chi2=np.array(chi2),
        indefinite=count - len(pulls),
        pulls={name: np.array([each[name] for each in pulls]) for name in pulls[0]} if pulls else {},
        mean_pulls=fits.nonlinear_bias_pulls(mean, total) if fits else {},
        untested=fits.untested if fits else [],
    )
