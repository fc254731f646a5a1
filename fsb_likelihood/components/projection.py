"""The projection of a cosmology onto templates, as a Cobaya theory."""

from typing import Any

from cobaya.theory import Theory

from .. import __version__
from ..theory.cosmology.parameters import Uncomputable, rejecting_failures
from ..theory.projection.polynomial import Templates
from ..theory.projection.templates import Projector
from .guards import Rejections, logged_errors


class Projection(Theory):
    """Templates that hold no bias or noise parameter, for each `FSBLikelihood` of the run."""

    def initialize(self) -> None:
        self.rejections = Rejections(self.log)
        self._projectors: dict[str, Projector] = {}

    def get_version(self) -> str:
        return __version__

    def must_provide(self, **requirements: Any) -> dict[str, Any]:
        super().must_provide(**requirements)
        self._projectors |= requirements["fsb_templates"]
        projectors = self._projectors.values()
        self._nz_parameters = sorted({name for each in projectors for name in each.nz_parameters})
        reach = {
            "z_max": max(each.z_max for each in projectors),
            "cmb_lensing": any(each.cmb_lensing for each in projectors),
        }
        return {"fsb_cosmology": reach, **dict.fromkeys(self._nz_parameters)}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **_: float) -> bool:
        cosmo = self.provider.get_fsb_cosmology()
        params = {name: self.provider.get_param(name) for name in self._nz_parameters}
        try:
            with logged_errors(self.log), rejecting_failures():
                state["fsb_templates"] = {name: each(cosmo, params) for name, each in self._projectors.items()}
        except Uncomputable as reason:
            return self.rejections.add(reason, self.provider.params)
        return True

    def get_fsb_templates(self, likelihood: str) -> Templates:
        return self.current_state["fsb_templates"][likelihood]

    def close(self, *exception: Any) -> None:
        self.rejections.report()
