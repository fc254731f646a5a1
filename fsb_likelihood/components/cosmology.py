"""The cosmology, as a Cobaya theory."""

from collections.abc import Mapping
from typing import Any

import pyccl as ccl
from cobaya.theory import Theory

from .. import __version__
from ..readers.options import Options
from ..runtime.errors import InputError
from ..theory.cosmology.build import make_cosmology
from ..theory.cosmology.parameters import AMPLITUDES, EXTENSIONS, REQUIRED_PARAMETERS, Uncomputable
from .boltzmann import DENSITIES, BoltzmannFeed
from .guards import Rejections, logged_errors

_TRANSFER_FUNCTIONS = ("boltzmann_camb", "eisenstein_hu", "cobaya")


class CCL(Theory):
    """A flat CCL cosmology with its linear and halofit spectra, at the redshifts that the data need."""

    transfer_function: str
    mass_split: str

    def initialize(self) -> None:
        with logged_errors(self.log):
            options = Options(vars(self), "options", None)
            options.choice("transfer_function", _TRANSFER_FUNCTIONS)
            options.choice("mass_split", ["single", "equal", "normal", "inverted"])
        self.params: dict[str, Any] = {}  # S8 is derived by default, but a user may sample it instead
        self.rejections = Rejections(self.log)
        self._z_max, self._cmb_lensing, self._fed = 0.0, False, self.transfer_function == "cobaya"

    def get_version(self) -> str:
        return __version__

    def get_can_support_params(self) -> list[str]:
        return [] if self._fed else [*REQUIRED_PARAMETERS, *AMPLITUDES, *EXTENSIONS]

    def get_can_provide_params(self) -> list[str]:
        return ["S8"] if self._fed else ["S8", "sigma8"]

    def _check_parameters(self) -> None:
        if missing := [name for name in REQUIRED_PARAMETERS if name not in self.input_params]:
            raise InputError(
                f"params lacks {', '.join(missing)}. "
                "To take the cosmology from Cobaya's camb or classy, set transfer_function: cobaya."
            )
        if sum(name in self.input_params for name in AMPLITUDES) != 1:
            raise InputError("params needs exactly one of sigma8 and A_s")
        if self.transfer_function == "eisenstein_hu" and "A_s" in self.input_params:
            raise InputError("eisenstein_hu is normalised by sigma8; A_s needs boltzmann_camb")
        if self.transfer_function == "eisenstein_hu" and "m_nu" in self.input_params:
            self.mpi_warning("With eisenstein_hu, m_nu changes the expansion but not the shape of P(k).")

    def initialize_with_params(self) -> None:
        if not self._fed:
            with logged_errors(self.log):
                self._check_parameters()

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        self.input_params_extra.difference_update(DENSITIES)  # with classy, Cobaya takes them for derived parameters
        others = {type(theory).__name__ for theory in provider.model.theory.values()}
        if self.transfer_function == "boltzmann_camb" and "CAMB" in others:
            with logged_errors(self.log):
                raise InputError("boltzmann_camb changes the settings of Cobaya's camb; set transfer_function: cobaya")

    def must_provide(self, **requirements: Any) -> dict[str, Any] | None:
        super().must_provide(**requirements)
        request = requirements.get("fsb_cosmology") or {}
        self._z_max = max(self._z_max, request.get("z_max", 0.0))
        self._cmb_lensing |= request.get("cmb_lensing", False)
        if self._fed and request:
            self._feed = BoltzmannFeed(self._z_max)
            return self._feed.requirements()
        return None

    def _cosmology(self, params: Mapping[str, float]) -> ccl.Cosmology:
        if self._fed:
            return self._feed.cosmology(self.provider)
        return make_cosmology(
            params,
            z_max=self._z_max,
            cmb_lensing=self._cmb_lensing,
            transfer_function=self.transfer_function,
            mass_split=self.mass_split,
        )

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        try:
            with logged_errors(self.log):
                cosmo = state["fsb_cosmology"] = self._cosmology(params)
        except Uncomputable as reason:
            return self.rejections.add(reason, params or self.provider.params)
        sigma8 = float(ccl.sigma8(cosmo) if "A_s" in params else cosmo["sigma8"])
        derived = {"sigma8": sigma8, "S8": sigma8 * (cosmo["Omega_m"] / 0.3) ** 0.5}
        state["derived"] = {name: derived[name] for name in self.output_params}
        return True

    def get_fsb_cosmology(self) -> ccl.Cosmology:
        return self.current_state["fsb_cosmology"]

    def close(self, *exception: Any) -> None:
        self.rejections.report()
