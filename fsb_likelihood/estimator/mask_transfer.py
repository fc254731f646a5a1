"""How much of each bispectrum template survives filtering a masked map.

Pseudo-C_ell windows are exact for a product that is filtered first and masked afterwards. The estimator
must mask first. The difference between the two is measured on pairs of a Gaussian map g and its square
N(g), keeping only the part of first order in N, which has little variance.
"""

from collections.abc import Iterator

import numpy as np

from ..core.statistic import Leg, Statistic, filter_range
from ..core.triangles import Quadrature
from ..runtime.arrays import FloatArray
from ..runtime.resources import progress
from .estimator import Estimator
from .separable import Separable, separable_fsb, shape_functions, template_coefficients
from .transforms import Transforms, cross_spectrum, filter_alm, white_alm

_SEED = 7980
_SIGNAL_TO_NOISE_PER_MODE = 0.11  # of the FSB of a CMASS-like sample
_USELESS_ERROR = 0.3  # a factor this uncertain is drawn half way back to one


def calibration_lmax(nside: int) -> int:
    """As many modes as pixels, so that a flat spectrum acts like noise that is independent in each pixel."""
    return int(np.sqrt(12) * nside)


def _fsbs(estimator: Estimator, triple: tuple[str, ...]) -> list[Statistic]:
    return [statistic for statistic in estimator.bands if statistic.tracers == triple]


def estimated_bias(estimator: Estimator, triple: tuple[str, ...]) -> float:
    """A cheap gauge of the uncorrected bias in the FSB's amplitude, in standard deviations.

    A filter's amplitude falls by about the share of the mask's power that lies beyond that filter.
    """
    masks, quadrature, statistics = estimator.masks, estimator.quadrature, _fsbs(estimator, triple)
    a, b, c = (masks.of(Leg((name,))) for name in triple)
    pair = sorted((masks.times(a, b), masks.times(masks.square(triple[:2]), c)))
    power = quadrature.spectrum(masks.correlation(*pair)) * quadrature.modes / masks.mean_product(*pair)
    filters = estimator.plan.filters[sorted({number for each in statistics for number in each.filters})]
    lost = np.array([1 - power[: filter_range(weights)[1]].sum() for weights in filters])
    shapes = filters / np.abs(filters).max(axis=1, keepdims=True)
    modes = shapes**2 @ (4 * np.pi * quadrature.modes) * masks.sky_fraction(*statistics[0].legs)
    return _SIGNAL_TO_NOISE_PER_MODE * float(np.sqrt(lost**2 @ modes))


def _mock_maps(transforms: Transforms, spectrum: FloatArray, rng: np.random.Generator) -> Iterator[FloatArray]:
    """A Gaussian map, then the quadratic map of each template but the last."""
    ell = np.arange(spectrum.size, dtype=float)
    gradient = np.sqrt(ell * (ell + 1))
    potential = np.divide(1.0, gradient, out=np.zeros_like(ell), where=ell > 0)
    alm = filter_alm(white_alm(spectrum.size - 1, rng).astype(np.complex64), np.sqrt(spectrum) * (ell > 0))
    gaussian = transforms.synthesis(alm)
    shear = transforms.spin_synthesis(filter_alm(alm, potential * np.sqrt(np.abs((ell - 1) * (ell + 2)))), 2)
    cosine = (gaussian**2 + (shear**2).sum(axis=0)) / 2
    shift = -np.multiply(*(transforms.spin_synthesis(filter_alm(alm, w), 1) for w in (gradient, potential))).sum(axis=0)
    yield gaussian
    yield 5 / 7 * gaussian**2 + shift + 2 / 7 * cosine
    yield gaussian**2 / 2
    yield cosine / 2
    yield gaussian * transforms.synthesis(filter_alm(alm, 1 / spectrum)) / 2


class _MockMap:
    """One map as each tracer sees it, and the same map filtered before it is masked."""

    def __init__(self, estimator: Estimator, transforms: Transforms, values: FloatArray, gains: dict) -> None:
        self._transforms, self._filters, self.alms = transforms, estimator.plan.filters, {}
        self._unmasked = Transforms(estimator.plan.nside).analysis(values - values.mean())
        for name, gain in gains.items():
            mask = estimator.footprints[name].mask
            weighted = values * gain * mask
            self.alms[name] = transforms.analysis((weighted - mask * (weighted.sum() / mask.sum())).astype(np.float32))

    def filtered(self, name: str, number: int) -> FloatArray:
        """The filtered map, masked first and not masked, with shape (2, n_pixel). Valid within the masks."""
        alms = (self.alms[name], self._unmasked)
        return np.array([self._transforms.synthesis(filter_alm(alm, self._filters[number])) for alm in alms])


def _realisation(estimator: Estimator, triple: tuple[str, ...], spectrum: FloatArray, number: int) -> FloatArray:
    """The estimator less its ideal, with shape (n_template - 1, n_point)."""
    nside, statistics = estimator.plan.nside, _fsbs(estimator, triple)
    square_mask = estimator.masks.maps[estimator.masks.square(triple[:2])]
    transforms = Transforms(nside, support=square_mask + sum(estimator.footprints[name].mask for name in triple))
    *signals, poisson = _mock_maps(Transforms(nside), spectrum, np.random.default_rng([_SEED, number]))
    gains: dict = dict.fromkeys(triple, 1.0)
    gaussian, *squares = (_MockMap(estimator, transforms, values, gains) for values in signals)
    repeated = max(triple, key=triple.count)
    if not (footprint := estimator.footprints[repeated]).uniform:
        weights = estimator.masks.maps[estimator.masks.times(*estimator.masks.pair(statistics[0]))]
        gains[repeated] = footprint.noise_profile / footprint.mean_noise_profile(weights)
    squares.append(_MockMap(estimator, transforms, poisson, gains))
    both_masks = np.multiply(*(estimator.footprints[name].mask for name in triple[:2]), dtype=np.float32)

    def difference(leg: Leg, products: FloatArray) -> np.ndarray:
        return transforms.analysis(
            estimator.mask_product(leg, products[0] - both_masks * products[1]).astype(np.float32)
        )

    parts = []
    for statistic in statistics:
        leg = statistic.legs[0]
        first, second = zip(leg.tracers, leg.filters, strict=True)
        linear = {factor: gaussian.filtered(*factor) for factor in {first, second}}
        linear_product = difference(leg, linear[first] * linear[second])
        pseudo = []
        for square in squares:
            mixed = linear[first] * square.filtered(*second)
            mixed += mixed if first == second else linear[second] * square.filtered(*first)
            pseudo.append(
                cross_spectrum(linear_product, square.alms[triple[2]])
                + cross_spectrum(difference(leg, mixed), gaussian.alms[triple[2]])
            )
        parts.append(np.array(pseudo) @ estimator.coupling.decoupling(statistic).matrix[estimator.bands[statistic]].T)
    return np.hstack(parts)


def _ideal(estimator: Estimator, statistic: Statistic, spectrum: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The bandpowers that the windows predict for each template, and the exact ones of the constant term."""
    quadrature, masks, bands = estimator.quadrature, estimator.masks, estimator.bands[statistic]
    spectrum = spectrum[: quadrature.lmax + 1]
    shape = Separable(shape_functions(spectrum, spectrum), template_coefficients())
    fsbs = separable_fsb(quadrature, shape, estimator.plan.filters[list(statistic.filters)])
    decoupling = estimator.coupling.decoupling(statistic)

    # A constant bispectrum puts all three legs on one pixel, which leaves a two-point problem.
    footprint = estimator.footprints[statistic.tracers[0]]
    cubed = np.prod([estimator.footprints[name].mask for name in statistic.tracers], axis=0)
    depth = footprint.noise_profile**2 / footprint.mean_noise_profile(
        masks.maps[masks.times(*masks.pair(statistic))], 2
    )
    kernel = masks.correlation(
        masks.square(statistic.tracers[:2]), masks.number(cubed * (1 if footprint.uniform else depth))
    )
    exact = decoupling.matrix[bands] @ quadrature.spectrum(kernel * quadrature.correlation(fsbs[-1]))
    return fsbs @ decoupling.window[bands].T, exact


def mask_transfer(estimator: Estimator, triple: tuple[str, ...], spectrum: FloatArray) -> FloatArray:
    """A factor for each of `TRANSFER_TEMPLATES` at each point of a triple's FSBs.

    `spectrum` has the shape of the signal's C_ell with its pixel window, up to `calibration_lmax`.
    """
    spectrum = spectrum / spectrum.mean() * 1e-5  # keeps every product within single precision
    count = int(np.clip(16 * 256 // estimator.plan.nside, 16, 48))
    samples = np.array(
        [_realisation(estimator, triple, spectrum, n) for n in progress(range(count), "Mask correction")]
    )
    ideal, exact = map(
        np.hstack, zip(*(_ideal(estimator, each, spectrum) for each in _fsbs(estimator, triple)), strict=True)
    )
    shift, error = (samples.mean(axis=0) / ideal[:-1], samples.std(axis=0, ddof=1) / np.sqrt(count) / ideal[:-1])
    return np.vstack([1 + shift / (1 + (error / _USELESS_ERROR) ** 2), exact / ideal[-1]])


def fine_mask_window(estimator: Estimator, statistic: Statistic) -> FloatArray:
    """What a spectrum's windows lack because the coupling stops the masks at 3 nside. It matters for small holes."""
    plan, pair = estimator.plan, estimator.masks.pair(statistic)
    reach = plan.lmax + int(plan.active_edges[-1])
    alms = {number: Transforms(plan.nside).pixel_sum(estimator.masks.maps[number], reach) for number in pair}
    fine = cross_spectrum(alms[pair[0]], alms[pair[1]]) * (np.arange(reach + 1) > plan.lmax)
    quadrature = Quadrature(reach, degree=2 * plan.lmax + reach)
    rows = quadrature.project(estimator.coupling.decoupling(statistic).matrix) * quadrature.correlation(fine)
    return quadrature.spectrum(rows, plan.lmax + 1) * quadrature.modes[: plan.lmax + 1]
