"""The NaMaster back end: its transforms, coupling matrices and Gaussian covariance."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import healpy as hp
import numpy as np

from ..core.statistic import Statistic
from ..core.triangles import Quadrature
from ..runtime.arrays import ComplexArray, FloatArray
from ..runtime.errors import import_extra
from .coupling import Coupling, Spectra, symmetric_blocks
from .masks import Masks
from .plan import Plan
from .transforms import Transforms


def _namaster() -> Any:
    return import_extra("pymaster", extra="namaster", purpose="backend: namaster")


class NaMasterTransforms(Transforms):
    """`Transforms`, with scalar maps handled by NaMaster."""

    def __init__(self, nside: int, *, n_iter: int = 0) -> None:
        super().__init__(nside, n_iter=n_iter)
        self._nmt = _namaster()
        self._map_info = self._nmt.NmtMapInfo(None, [12 * nside**2])

    def analysis(self, values: FloatArray) -> ComplexArray:
        alm_info = self._nmt.NmtAlmInfo(self.lmax)
        return self._nmt.map2alm(values[None], 0, self._map_info, alm_info, n_iter=self.n_iter)[0]

    def synthesis(self, alm: ComplexArray) -> FloatArray:
        return self._nmt.alm2map(alm[None], 0, self._map_info, self._nmt.NmtAlmInfo(hp.Alm.getlmax(alm.size)))[0]


class NaMasterCoupling(Coupling):
    """`Coupling`, from NaMaster's workspaces."""

    def __init__(self, plan: Plan, masks: Masks, quadrature: Quadrature) -> None:
        super().__init__(plan, masks, quadrature)
        nmt = self._nmt = _namaster()
        band_of_ell = np.where(self.binning.any(axis=0), self.binning.argmax(axis=0), -1)
        bins = nmt.NmtBin(bpws=band_of_ell, ells=np.arange(plan.lmax + 1), lmax=plan.lmax)
        self._field = cache(lambda number: nmt.NmtField(masks.maps[number], None, spin=0, n_iter_mask=plan.n_iter))
        self._workspace = cache(lambda *pair: nmt.NmtWorkspace.from_fields(*map(self._field, pair), bins))

    def binned_coupling(self, first: int, second: int) -> FloatArray:
        return self.binning @ self._workspace(first, second).get_coupling_matrix()

    def disconnected(self, statistics: Sequence[Statistic], spectra: Spectra) -> FloatArray:
        @cache
        def covariance_workspace(*masks: int) -> Any:
            return self._nmt.NmtCovarianceWorkspace.from_fields(*map(self._field, masks))

        def block(i: int, j: int) -> FloatArray:
            left, right = statistics[i].legs, statistics[j].legs
            inputs = [spectra(one, two)[None] for one in left for two in right]
            workspaces = [self._workspace(*self.masks.pair(statistics[each])) for each in (i, j)]
            full = covariance_workspace(*map(self.masks.of, left + right)).gaussian_covariance(*inputs, *workspaces)
            return full[: self.n_band, : self.n_band]

        return symmetric_blocks(len(statistics), block)
