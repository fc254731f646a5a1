"""The joint analytic covariance of spectra and FSBs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..core.statistic import Leg, Statistic
from ..estimator.coupling import symmetric_blocks
from ..estimator.estimator import Alms, Estimator, FilteredMaps, LegSpectra
from ..estimator.transforms import cross_spectrum, filter_alm
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from .smooth import SmoothModel
from .wick import Wick


@dataclass(frozen=True)
class CovarianceTerms:
    """Each term in the order of the data vector."""

    disconnected: FloatArray
    n222: FloatArray
    n32: FloatArray
    completion: FloatArray

    @property
    def total(self) -> FloatArray:
        return self.disconnected + self.n222 + self.n32 + self.completion


def _measured_n32(
    estimator: Estimator, wick: Wick, alms: Alms, filtered: FilteredMaps, fsb: Statistic, cl: Statistic
) -> FloatArray:
    """N32 with the map's own bispectrum: two transforms for each band that a filter overlaps."""
    masks, transforms = estimator.masks, estimator.transforms
    binning = estimator.coupling.binning[: estimator.coupling.n_band]
    square, third = masks.square(fsb.tracers[:2]), fsb.legs[1]
    block = np.zeros((len(binning),) * 2)
    for order, (count, (a, w_a, b, _), (y, z)) in enumerate(terms := wick.n32_terms(fsb, cl)):
        partner = filtered(b, fsb.filters[1 - 2 * order // len(terms)]) * masks.maps[square]
        weight = masks.times(square, masks.times(masks.of(Leg((b,))), masks.of(Leg((z,)))))
        if overlap := masks.mean_product(weight, masks.of(third)):
            rows = binning * w_a * wick.spectra(a, y) / (2 * np.arange(w_a.size) + 1)
            for band in np.flatnonzero(rows.any(axis=1)):
                alm = transforms.analysis(partner * transforms.synthesis(filter_alm(alms[Leg((z,))], rows[band])))
                block[:, band] += count * binning @ cross_spectrum(alm, alms[third]) / overlap
    return block


def _depth_factors(estimator: Estimator, statistic: Statistic, spectra: LegSpectra) -> FloatArray:
    """The factor on each band's error because shot noise, unlike signal, is larger where a survey is shallow."""
    footprints = [estimator.footprints[name] for name in statistic.tracers]
    binning = estimator.coupling.binning[: estimator.coupling.n_band]
    if all(footprint.uniform or footprint.noise is None for footprint in footprints):
        return np.ones(len(binning))
    averages = [(2 * np.arange(weights.size) + 1) * weights**2 for weights in estimator.plan.filters]
    averages = [averages[number] / averages[number].sum() for number in statistic.filters] or [binning]
    shares, profiles = [], []
    for name, footprint, average in zip(statistic.tracers, footprints, [*averages, binning], strict=True):
        noise = (estimator.poisson_amplitudes(Statistic((name, name))) or (0.0,))[0]
        share = np.minimum(noise / (average @ spectra.of_fields(name, name)), 1.0) * np.ones(len(binning))
        shares.append(np.array([1 - share, share]))
        both = footprint.mask**2 * np.array([np.ones_like(footprint.mask), footprint.noise_profile])
        profiles.append(both / both.mean(axis=1, keepdims=True))
    if statistic.filters:
        square = estimator.masks.maps[estimator.masks.square(statistic.tracers[:2])]
        profiles[:2] = [np.array([square**2 * one * two for one, two in product(*profiles[:2])])]
        shares[:2] = [np.array([one * two for one, two in product(*shares[:2])])]
    joint, alone = profiles[0] @ profiles[1].T, profiles[0].sum(axis=1)
    actual = np.einsum("ib,ij,jb->b", shares[0], joint, shares[1]) / (alone @ shares[0])
    return np.sqrt(actual * alone[0] / joint[0, 0])


def _completion(disconnected: FloatArray, n32: FloatArray, is_fsb: np.ndarray) -> FloatArray:
    """The FSB-FSB term that N32 implies: it keeps the covariance of the FSB at fixed C_ell positive."""
    try:
        spectra = cho_factor(disconnected[np.ix_(~is_fsb, ~is_fsb)])
    except LinAlgError:
        raise InputError("the covariance of the spectra is not positive definite; use wider bands") from None
    before = disconnected[np.ix_(is_fsb, ~is_fsb)]
    after = before + n32[np.ix_(is_fsb, ~is_fsb)]
    term = np.zeros_like(disconnected)
    term[np.ix_(is_fsb, is_fsb)] = after @ cho_solve(spectra, after.T) - before @ cho_solve(spectra, before.T)
    return (term + term.T) / 2


def _assemble(
    estimator: Estimator,
    spectra: LegSpectra,
    wick: Wick,
    full_sky_n32: Callable[[Statistic, Statistic], FloatArray],
    gain: Mapping[Leg, FloatArray],
) -> CovarianceTerms:
    statistics, n_band = estimator.plan.all_statistics, estimator.coupling.n_band
    zero = np.zeros((n_band, n_band))

    def n222_block(i: int, j: int) -> FloatArray:
        first, second = statistics[i], statistics[j]
        if not (first.filters and second.filters):
            return zero
        gains = np.outer(gain[first.legs[0]], gain[second.legs[0]])
        return estimator.masks.inverse_sky_fraction(first, second) * gains * wick.n222(first, second)

    def n32_block(i: int, j: int) -> FloatArray:
        first, second = statistics[i], statistics[j]
        if first.kind == second.kind or not (factor := estimator.masks.inverse_sky_fraction(first, second)):
            return zero
        return factor * (full_sky_n32(first, second) if first.filters else full_sky_n32(second, first).T)

    disconnected = estimator.coupling.disconnected(statistics, spectra)
    n222, n32 = (symmetric_blocks(len(statistics), block) for block in (n222_block, n32_block))
    completion = _completion(disconnected, n32, np.repeat([bool(each.filters) for each in statistics], n_band))
    points = np.flatnonzero(estimator.kept)
    depth = np.concatenate([_depth_factors(estimator, each, spectra) for each in estimator.plan.statistics])[points]
    scale = np.outer(depth, depth)
    return CovarianceTerms(*(scale * term[np.ix_(points, points)] for term in (disconnected, n222, n32, completion)))


def _wick(estimator: Estimator, spectra: LegSpectra) -> Wick:
    return Wick(estimator.quadrature, estimator.plan.filters, estimator.plan.active_edges, spectra.of_fields)


def smooth_covariance(estimator: Estimator, measured: LegSpectra) -> CovarianceTerms:
    """With inputs from smooth shapes fitted to the measured spectra. Needs no transform of a map."""
    model = SmoothModel(estimator, measured)
    wick = _wick(estimator, model.spectra)
    return _assemble(estimator, model.spectra, wick, partial(wick.n32, bispectrum=model.bispectrum), model.gain)


def data_covariance(estimator: Estimator, alms: Alms) -> CovarianceTerms:
    """With every input straight from the map, as in Harscouet et al. (arXiv:2409.07980)."""
    spectra = estimator.leg_spectra(alms)
    wick = _wick(estimator, spectra)
    n32 = partial(_measured_n32, estimator, wick, alms, estimator.filtered_maps(alms))
    return _assemble(estimator, spectra, wick, n32, dict.fromkeys(estimator.products, np.ones(1)))
