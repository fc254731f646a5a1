"""The linear term of the cubic estimator (appendix A of arXiv:2409.07980), from Gaussian simulations."""

from collections import defaultdict

import numpy as np

from ..core.statistic import Leg
from ..covariance.smooth import SmoothModel
from ..estimator.estimator import Alms, Estimator, LegSpectra
from ..estimator.transforms import filter_alm, matrix_root, mix_alm, white_alm
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..runtime.resources import memory_bytes, progress

_SEED = 2409


def _gaussian_maps(estimator: Estimator, root: FloatArray, rng: np.random.Generator) -> dict[str, FloatArray]:
    """Masked Gaussian signal, with white noise wherever its level is known."""
    transforms = estimator.transforms
    maps: dict[str, FloatArray] = {}
    signals = mix_alm(root, [white_alm(transforms.lmax, rng) for _ in estimator.fields])
    for name, alm in zip(estimator.fields, signals, strict=True):
        footprint, values = estimator.footprints[name], transforms.synthesis(alm)
        if footprint.noise:
            variance = footprint.noise[0] * footprint.noise_profile / transforms.pixel_area
            values += np.sqrt(variance) * rng.standard_normal(values.size)
        maps[name] = footprint.mask * values
    return maps


class LinearTerm:
    """Averages over the simulations are kept as maps, so that applying the term to a map is cheap."""

    def __init__(self, estimator: Estimator, measured: LegSpectra, simulations: int) -> None:
        self._estimator = estimator
        self._inside = {
            leg: estimator.masks.maps[estimator.masks.square(leg.tracers)] > 0 for leg in estimator.products
        }
        needed = sum(
            4 * bands.size * len(set(zip(each.tracers, each.filters, strict=False))) * self._inside[each.legs[0]].sum()
            for each, bands in estimator.bands.items()
            if each.filters
        )
        if needed + estimator.plan.memory_estimate > memory_bytes():
            raise InputError(
                f"the linear term needs {needed / 1e9:.1f} GB more memory; use fewer points or a lower nside"
            )

        self._mean_products = {leg: np.zeros(inside.size) for leg, inside in self._inside.items()}
        self._responses: dict[tuple, FloatArray] = defaultdict(lambda: np.zeros((), np.float32))
        model = SmoothModel(estimator, measured)
        root = matrix_root(np.array([[model.signal(a, b) for a in estimator.fields] for b in estimator.fields]).T)
        for number in progress(range(simulations), "Linear term"):
            maps = _gaussian_maps(estimator, root, np.random.default_rng([_SEED, number]))
            self._accumulate({Leg((name,)): estimator.field_alm(name, maps[name]) for name in maps}, 1 / simulations)
        self._mean_alms = {
            leg: estimator.transforms.analysis(estimator.mask_product(leg, mean))
            for leg, mean in self._mean_products.items()
        }

    def _accumulate(self, alms: Alms, weight: float) -> None:
        estimator, transforms = self._estimator, self._estimator.transforms
        filtered = estimator.filtered_maps(alms, keep=None)
        for leg, mean in self._mean_products.items():
            mean += weight * np.multiply(*map(filtered, leg.tracers, leg.filters))

        # A bandpower is the pixel sum of the masked product times the third field under that band's filter.
        band_maps: dict[tuple, FloatArray] = {}
        for statistic, bands in estimator.bands.items():
            if not statistic.filters:
                continue
            product, third = statistic.legs
            rows = estimator.coupling.decoupling(statistic).matrix / (2 * np.arange(transforms.lmax + 1) + 1)
            factors = list(zip(product.tracers, product.filters, strict=True))
            if any(key[0] != statistic.tracers for key in band_maps):
                band_maps.clear()
            for band in bands:
                if (statistic.tracers, band) not in band_maps:
                    values = estimator.mask_product(product, transforms.synthesis(filter_alm(alms[third], rows[band])))
                    band_maps[statistic.tracers, band] = values[self._inside[product]].astype(np.float32)
            scale = weight * transforms.pixel_area * 2 / len(set(factors))
            for data, simulated in {tuple(factors), tuple(factors[::-1])}:
                partner = (scale * filtered(*simulated)[self._inside[product]]).astype(np.float32)
                for band in bands:
                    key = (statistic, band, data)
                    self._responses[key] = self._responses[key] + partner * band_maps[statistic.tracers, band]

    def remove(self, alms: Alms) -> FloatArray:
        """Subtract each product's mean field from `alms`, and return the data vector less the whole term."""
        estimator = self._estimator
        for leg, mean in self._mean_alms.items():
            alms[leg] = alms[leg] - mean
        filtered, term = estimator.filtered_maps(alms), []
        for statistic, bands in estimator.bands.items():
            values = np.zeros(bands.size)
            for factor in sorted(set(zip(statistic.tracers, statistic.filters, strict=False))):
                data = filtered(*factor)[self._inside[statistic.legs[0]]].astype(np.float32)
                values += [self._responses[statistic, band, factor] @ data for band in bands]
            term.append(values)
        return estimator.bandpowers(alms) - np.concatenate(term)
