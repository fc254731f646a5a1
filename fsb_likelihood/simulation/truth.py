"""The spectra and the tree-level bispectrum that mocks are made to have, by direct sums over redshift."""

from collections.abc import Mapping

import numpy as np

from ..core.fields import CMB_LENSING, FieldKind
from ..core.redshifts import Histogram
from ..runtime.arrays import FloatArray
from ..theory.cosmology.parameters import AMPLITUDES, EXTENSIONS, REQUIRED_PARAMETERS, make_cosmology
from ..theory.projection.radial import Sightline, fine_points

COSMOLOGY = (*REQUIRED_PARAMETERS, *AMPLITUDES, *EXTENSIONS)
_LENSING_DEPTH = 10.0  # the redshift beyond which matter adds little to a convergence map
_RANK_TOLERANCE = 2e-4


class Truth:
    """`samples` holds the n(z) of the galaxies among `kinds`. Spectra have the shape (n_ell, n_field, n_field)."""

    def __init__(
        self,
        kinds: Mapping[str, FieldKind],
        samples: Mapping[str, Histogram],
        params: Mapping[str, float],
        transfer_function: str,
        lmax: int,
    ) -> None:
        edges = np.concatenate([sample.edges for sample in samples.values()])
        lensing = np.array([kind == CMB_LENSING for kind in kinds.values()])
        reach = (0.0, max(_LENSING_DEPTH, edges.max())) if lensing.any() else (edges.min(), edges.max())
        z, widths = fine_points(np.union1d(edges, np.expm1(np.linspace(np.log1p(reach[0]), np.log1p(reach[1]), 100))))
        cosmo = make_cosmology(
            {name: value for name, value in params.items() if name in COSMOLOGY},
            z_max=reach[1],
            cmb_lensing=bool(lensing.any()),
            transfer_function=transfer_function,
        )
        sightline, ell = Sightline(cosmo, z), np.arange(lmax + 1.0)
        self._unbiased = np.array(
            [
                samples[name](z) * sightline.hubble if name in samples else sightline.cmb_lensing_kernel()
                for name in kinds
            ]
        )
        self.b1 = np.array([params[f"{name}_b1"] if name in samples else 1.0 for name in kinds])
        self._kernels = self.b1[:, None] * self._unbiased
        self._measure = widths / sightline.hubble / sightline.chi**4
        self._linear = sightline.power(cosmo.get_linear_power(), ell)

        weights = self._kernels[:, None] * self._kernels * self._measure * sightline.chi**2
        spectra = (weights @ sightline.power(cosmo.get_nonlin_power(), ell)).transpose(2, 0, 1)
        factors = np.where(lensing, (ell * (ell + 1) / (ell + 0.5) ** 2)[:, None], 1.0) * (ell > 0)[:, None]
        self.spectra = spectra * factors[:, :, None] * factors[:, None]

    def linear_legs(self, vertex: int) -> FloatArray:
        """A few u (n_rank, n_field, n_ell) whose products u_a(l1) u_b(l2) add up to the integral of
        q_a q_b q_vertex P(l1) P(l2) / chi^4, with unit bias on the vertex.
        """
        power = np.einsum("laa->al", self.spectra)[:, 1:]
        scale = np.sqrt(power.mean(axis=1, keepdims=True)) / power
        along = np.sqrt(np.abs(self._measure * self._unbiased[vertex]))
        rows = scale[..., None] * self._kernels[:, None] * self._linear.T[1:] * along
        vectors, values, _ = np.linalg.svd(rows.reshape(-1, along.size), full_matrices=False)
        kept = values**2 > _RANK_TOLERANCE * values[0] ** 2
        legs = (vectors[:, kept] * values[kept]).T.reshape(-1, *power.shape) / scale
        return np.pad(legs, [(0, 0), (0, 0), (1, 0)])
