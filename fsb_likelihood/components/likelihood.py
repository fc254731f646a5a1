"""The Cobaya likelihood."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood

from .. import __version__
from ..likelihood.analysis import Analysis
from ..likelihood.parameters import optional_parameters, required_parameters
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..theory.projection.templates import Projector
from .guards import logged_errors

_LABELS = {"cl": r"\chi^2_{C_\ell}", "fsb": r"\chi^2_\mathrm{FSB}"}


def _checksum(name: Any) -> str | None:
    try:
        with Path(name).expanduser().open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except (OSError, TypeError):  # reading the file says what is wrong
        return None


class FSBLikelihood(Likelihood):
    """The joint Gaussian likelihood of the spectra and filtered-squared bispectra in a SACC file."""

    sacc_file: str
    use: list[str]
    bispectrum: str
    baryons: bool
    power_spectrum: str
    ell_min: float | None
    ell_max: float | None
    kmax_cl: float | None
    kmax_fsb: float | None
    cuts: list[dict[str, Any]]
    tracers: dict[str, dict[str, Any]]
    layout: dict[str, Any]
    covariance_correction: str
    chi2_prefix: str
    sacc_sha256: str | None

    @classmethod
    def get_modified_defaults(cls, defaults: dict[str, Any], input_options: Any = None) -> dict[str, Any]:
        """Cobaya refuses to resume with changed options, so the file's checksum is made one of them."""
        options = defaults | dict(input_options or {})
        derived = {f"{options['chi2_prefix']}_{kind}": {"derived": True, "latex": _LABELS[kind]} for kind in _LABELS}
        return defaults | {"sacc_sha256": _checksum(options["sacc_file"]), "params": derived}

    def initialize(self) -> None:
        with logged_errors(self.log):
            self.analysis = Analysis(Options(vars(self), "options", None))
            if self.sacc_sha256 not in (None, _checksum(self.sacc_file)):
                raise InputError(f"{self.sacc_file} has changed: its checksum is no longer sacc_sha256")
        self._projector: Projector | None = None
        self._checked = False

    def get_version(self) -> str:
        return __version__

    def get_can_support_params(self) -> list[str]:
        return [*required_parameters(self.analysis.dataset), *optional_parameters(self.analysis.dataset)]

    def get_can_provide_params(self) -> list[str]:
        return [f"{self.chi2_prefix}_{kind}" for kind in _LABELS]

    def initialize_with_params(self) -> None:
        with logged_errors(self.log):
            if missing := sorted(set(required_parameters(self.analysis.dataset)) - set(self.input_params)):
                raise InputError(f"params lacks {', '.join(missing)}: each galaxy sample needs its linear bias")
            self._projector = self._projector or self.analysis.projector(self.input_params)

    def get_requirements(self) -> dict[str, Any]:
        return {"fsb_templates": {self.get_name(): self._projector}}

    def prediction(self, params: Mapping[str, float]) -> FloatArray:
        """The kept points at the model's current cosmology."""
        templates = self.provider.get_fsb_templates(self.get_name())
        if not self._checked and self._projector:
            self._checked = True
            if idle := set(self.input_params) - {*templates.coefficients.names, *self._projector.nz_parameters}:
                self.mpi_warning("%s: no effect on the kept points in this model.", ", ".join(sorted(idle)))
        return templates.predict(params)

    def logp(self, _derived: dict[str, float] | None = None, **params: float) -> float:
        prediction = self.prediction(params)
        if _derived is not None:
            parts = self.analysis.chi2_of_parts(prediction)
            _derived.update({f"{self.chi2_prefix}_{kind}": chi2 for kind, chi2 in parts.items()})
        return self.analysis.gaussian.log_density(prediction)
