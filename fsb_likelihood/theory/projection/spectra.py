"""The Limber projection of power spectra: halofit, or one loop through CCL's perturbation theory."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pyccl as ccl

from ...core.interpolation import LogGrid
from ...runtime.arrays import FloatArray
from ...runtime.errors import import_extra
from .bias import Monomial, Pieces, radial_products
from .radial import Radial, Sightline

POWER_SPECTRA = ("halofit", "one_loop", "halofit_one_loop")
_LOOP_TEMPLATES = ("m:m", "m:b2", "m:bs", "m:b3nl", "m:bk2", "b2:b2", "b2:bs", "bs:bs")


class SpectrumNodes:
    """The multipoles at which spectra are computed, and what the chosen kind of spectrum needs."""

    def __init__(self, lmax: int, kind: str, z_max: float) -> None:
        self.grid = LogGrid(0.0, lmax, offset=6.0, spacing=0.045)
        self.ell, self.loops = self.grid.nodes, None
        self.lensing_factor = self.ell * (self.ell + 1) / (self.ell + 0.5) ** 2
        if kind != "halofit":
            import_extra("fastpt", extra="pt", purpose=f"power_spectrum: {kind}")
            self.loops = ccl.nl_pt.EulerianPTCalculator(
                with_NC=True,
                sub_lowk=True,
                nk_per_decade=50,
                b1_pk_kind="pt" if kind == "one_loop" else "nonlinear",
                bk2_pk_kind="linear" if kind == "one_loop" else "nonlinear",
                a_arr=np.geomspace(0.95 / (1 + z_max), 1.0, 10 + int(25 * np.log1p(z_max))),
            )

    def basis(self, n_ell: int) -> FloatArray:
        """Each node's share in each multipole, with shape (n_node, n_ell)."""
        return self.grid.matrix(np.arange(n_ell, dtype=float)).T.toarray()


class Spectra:
    """The spectra of any pair of tracers in one cosmology, at the nodes."""

    def __init__(
        self, nodes: SpectrumNodes, sightline: Sightline, radial: Radial, pieces: Mapping[str, Pieces]
    ) -> None:
        self._nodes, self._sightline, self._radial, self._pieces = nodes, sightline, radial, pieces
        self._powers: dict[str, FloatArray] = {}
        self._pairs: dict[frozenset[str], dict[Monomial, FloatArray]] = {}
        if nodes.loops:
            nodes.loops.update_ingredients(sightline.cosmo)

    def _power(self, template: str) -> FloatArray:
        if template not in self._powers:
            loops, ell = self._nodes.loops, self._nodes.ell
            if loops and template != "halofit":
                self._powers[template] = self._sightline.power(loops.get_pk2d_template(template), ell)
            else:
                self._powers[template] = self._sightline.matter_power(ell, linear=False)
        return self._powers[template]

    def _project(self, first: Pieces, second: Pieces) -> dict[Monomial, FloatArray]:
        spectra: dict[Monomial, FloatArray] = {}
        measure = 1 / (self._sightline.hubble * self._sightline.chi**2)
        for one, two in product(first, second):
            template = next((name for name in (f"{one}:{two}", f"{two}:{one}") if name in _LOOP_TEMPLATES), None)
            if template is None or not (self._nodes.loops or template == "m:m"):
                continue
            for (monomial, n_lensing), weights in radial_products(
                (first[one], second[two]), self._radial, measure
            ).items():
                # Two lensing kernels reach down to the observer, and so to scales where loops mean nothing.
                if n_lensing < 2 or template == "m:m":
                    values = weights @ self._power(template if n_lensing < 2 and self._nodes.loops else "halofit")
                    spectra[monomial] = spectra.get(monomial, 0.0) + values * self._nodes.lensing_factor**n_lensing
        return spectra

    def __call__(self, first: str, second: str) -> dict[Monomial, FloatArray]:
        if (key := frozenset((first, second))) not in self._pairs:
            self._pairs[key] = self._project(self._pieces[first], self._pieces[second])
        return self._pairs[key]
