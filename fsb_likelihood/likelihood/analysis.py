"""A SACC file after its cuts, ready to be compared with a prediction."""

from collections.abc import Collection

import numpy as np

from ..core.gaussian import CORRECTIONS, Gaussian
from ..dataset.read import from_sacc, load_sacc
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..theory.projection.templates import Projector
from .cuts import KINDS, kept_points, report_selection
from .parameters import read_model


class Analysis:
    """`options` are those of `FSBLikelihood`."""

    def __init__(self, options: Options) -> None:
        self.options, self.path = options, options.path("sacc_file")
        whole = from_sacc(load_sacc(self.path), self.path, options.get("layout", None))
        keep = kept_points(whole, options)
        report_selection(whole, keep)
        self._samples = list(whole.samples)
        self.dataset = whole.select(keep)
        self.gaussian = self._gaussian(np.full(self.dataset.values.size, True))
        points = {kind: self.dataset.is_kind(kind) for kind in KINDS}
        self.parts = {kind: (rows, self._gaussian(rows)) for kind, rows in points.items() if rows.any()}

    def _gaussian(self, rows: np.ndarray) -> Gaussian:
        values, covariance = self.dataset.values[rows], self.dataset.covariance[np.ix_(rows, rows)]
        correction = self.options.choice("covariance_correction", CORRECTIONS)
        try:
            return Gaussian(values, covariance, n_mocks=self.dataset.n_mocks, correction=correction)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def projector(self, given: Collection[str]) -> Projector:
        """For the model that has the parameters in `given`."""
        return Projector(self.dataset, read_model(self.dataset, self.options, given, self._samples))

    def chi2_of_parts(self, prediction: FloatArray) -> dict[str, float]:
        """The chi-squared of the spectra and of the FSBs, each by itself; zero for a part not in use."""
        found = {kind: gaussian.chi2(prediction[rows]) for kind, (rows, gaussian) in self.parts.items()}
        return dict.fromkeys(KINDS, 0.0) | found
