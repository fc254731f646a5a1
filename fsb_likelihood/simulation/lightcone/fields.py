"""The lightcones of a survey, as the maps that its tracers would have without noise."""

import numpy as np

from ...core.pixel_window import pixel_window
from ...core.redshifts import histogram_of
from ...estimator.transforms import Transforms, filter_alm, white_alm
from ...measurement.config import Config
from ...runtime.arrays import FloatArray
from ..settings import LIGHTCONE_BIASES, MockSettings
from ..truth import LENSING_DEPTH, lensing_spectrum, true_cosmology
from .sky import LightconeSky, lagrangian_biases


class LightconeFields:
    """`beams` (n_tracer, n_ell) are the tracers' own smoothings, pixel window included."""

    def __init__(self, config: Config, settings: MockSettings, beams: FloatArray) -> None:
        assert settings.box is not None
        plan, params = config.plan, settings.params
        samples = {name: histogram_of(*tracer.nz) for name, tracer in config.tracers.items() if tracer.nz}
        biases = dict.fromkeys(config.tracers, lagrangian_biases(1.0, 0.0, 0.0, 0.0))
        for name in samples:
            biases[name] = lagrangian_biases(*(params[f"{name}_{each}"] for each in LIGHTCONE_BIASES))
        deepest = max(LENSING_DEPTH, *(2 * sample.edges[-1] for sample in samples.values()))
        cosmo = true_cosmology(params, settings.transfer_function, deepest)
        self._sky = LightconeSky(settings.box, cosmo, samples, biases)
        self._seed, self._nside, self._transforms = settings.seed, plan.nside, Transforms(plan.nside, n_iter=1)
        self._refilters = beams / pixel_window(plan.nside, plan.lmax)
        self._lensing_beams = {name: beam for name, beam in zip(biases, beams, strict=True) if name not in samples}
        near, far = self._sky.lensed_redshifts
        before, behind = lensing_spectrum(cosmo, 0, near, plan.lmax), lensing_spectrum(cosmo, far, deepest, plan.lmax)
        self._other_lenses = before + behind

    def draw(self, index: int) -> list[FloatArray]:
        """Each tracer's full-sky map. Binning gave all of them the pixel window, which each beam replaces."""
        maps, transforms = self._sky.maps(self._seed, index, self._nside), self._transforms
        return [
            values if np.allclose(factor, 1) else transforms.synthesis(filter_alm(transforms.analysis(values), factor))
            for values, factor in zip(maps, self._refilters, strict=True)
        ]

    def other_lenses(self, rng: np.random.Generator) -> dict[str, FloatArray]:
        """What matter far from the galaxies adds to each convergence map: one Gaussian field."""
        alm = filter_alm(white_alm(self._transforms.lmax, rng), np.sqrt(self._other_lenses))
        return {name: self._transforms.synthesis(filter_alm(alm, beam)) for name, beam in self._lensing_beams.items()}
