"""The prediction for a dataset as a sum of templates, each times a product of nuisance parameters."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyccl as ccl

from ...core.fields import CMB_LENSING
from ...core.statistic import TRANSFER_TEMPLATES, poisson_pairs
from ...dataset.model import Block, Dataset
from ...runtime.arrays import FloatArray, IntArray
from ...runtime.errors import InputError
from ..cosmology.parameters import Uncomputable
from .bias import KERNELS_OF_KIND, Model, Monomial, Pieces, radial_products
from .bispectrum import BispectrumNodes, Matter, MatterTerm, tree_term
from .folding import Folder, TriangleWeights, padded, quadrature_for
from .radial import Radial, Sightline
from .spectra import Spectra, SpectrumNodes

NZ_PARAMETERS = {"dz": 0.0, "wz": 1.0}


@cache
def _factor_table(monomials: tuple[Monomial, ...]) -> tuple[list[tuple[str, bool]], IntArray]:
    """Each name with whether it is a count slope, and each monomial's places among them, padded with -1."""
    factors = sorted({factor for monomial in monomials for factor in monomial})
    places = np.full((len(monomials), max(map(len, monomials))), -1)
    for row, monomial in zip(places, monomials, strict=True):
        row[: len(monomial)] = [factors.index(factor) for factor in monomial]
    return [(f"{tracer}_{name}", name == "s") for tracer, name in factors], places


class Templates:
    def __init__(self, terms: Mapping[Monomial, FloatArray]) -> None:
        self.monomials, self.values = tuple(terms), np.array(list(terms.values()))
        self._names, self._places = _factor_table(self.monomials)

    @property
    def parameters(self) -> list[str]:
        return [name for name, _ in self._names]

    def coefficients(self, params: Mapping[str, float]) -> FloatArray:
        factors = [5 * params[name] - 2 if slope else params[name] for name, slope in self._names]
        return np.array([*factors, 1.0])[self._places].prod(axis=1)

    def predict(self, params: Mapping[str, float]) -> FloatArray:
        return self.coefficients(params) @ self.values


@dataclass(frozen=True)
class _State:
    """What the terms of one evaluation share."""

    radial: Radial
    pieces: Mapping[str, Pieces]
    spectra: Spectra


def _beam(dataset: Dataset, name: str, n_ell: int) -> FloatArray:
    beam = dataset.tracers[name].beam
    return np.ones(n_ell) if beam is None else padded(beam, n_ell)


def _weights(dataset: Dataset, block: Block) -> TriangleWeights:
    first, second = dataset.filters[list(block.statistic.filters)]
    return TriangleWeights(first, second, block.window)


def _noise_factor(model: Model, name: str, parameter: str) -> Monomial:
    return ((name, parameter),) if model.of(name).has(parameter) else ()


def _one_leg(nodes: BispectrumNodes, weights: TriangleWeights, legs: tuple[int, ...]) -> FloatArray:
    return np.sum(list(map(Folder(nodes.quadrature, weights).one_leg, legs)), axis=0)


class _SpectrumTerms:
    def __init__(self, dataset: Dataset, block: Block, model: Model, nodes: SpectrumNodes) -> None:
        self._names, n_ell = block.statistic.tracers, block.windows.shape[1]
        beams = np.prod([_beam(dataset, name, n_ell) for name in self._names], axis=0)
        self._matrix = (block.window * beams) @ nodes.basis(n_ell).T
        self._noise: list[tuple[Monomial, FloatArray]] = []
        if block.poisson:
            level = np.full(block.ell.size, block.poisson[0])
            self._noise = [
                (_noise_factor(model, self._names[0], "noise_cl"), level),
                ((), -level * dataset.noise_subtracted),
            ]

    def __call__(self, state: _State) -> Iterator[tuple[Monomial, FloatArray]]:
        for monomial, spectrum in state.spectra(*self._names).items():
            yield monomial, self._matrix @ spectrum
        yield from self._noise


class _TripleTerms:
    """All the FSBs of one triple of tracers."""

    def __init__(
        self, dataset: Dataset, blocks: list[Block], model: Model, nodes: BispectrumNodes, spectrum_nodes: SpectrumNodes
    ) -> None:
        names = self._names = blocks[0].statistic.tracers
        beams = [_beam(dataset, name, nodes.quadrature.lmax + 1) for name in names]
        bare = [_weights(dataset, block) for block in blocks]
        smoothed = tuple(weights.times(*beams) for weights in bare)
        unity = np.ones((len(TRANSFER_TEMPLATES), 1))
        factors = np.hstack([unity * np.ones(b.ell.size) if b.transfer is None else b.transfer for b in blocks])
        self._transfer = dict(zip(TRANSFER_TEMPLATES, factors, strict=True))

        self._matter = nodes.shared(MatterTerm, smoothed, model.bispectrum)
        self._second_order = {}
        for name in dict.fromkeys(names):
            if model.of(name).has("b2") or model.of(name).has("bs"):
                vertices = tuple(leg for leg in range(3) if names[leg] == name)
                self._second_order[name] = [
                    nodes.shared(tree_term, smoothed, kernel, vertices) for kernel in ("quadratic", "tidal")
                ]

        self._repeated, self._odd = max(names, key=names.count), min(names, key=names.count)
        self._poisson_matrix, self._poisson_constant = None, None
        self._pair_factor, self._triple_factor = (
            _noise_factor(model, self._repeated, p) for p in ("noise_pair", "noise_triple")
        )
        if poisson := blocks[0].poisson:
            beam = beams[names.index(self._repeated)] * beams[names.index(self._odd)]
            one_leg = np.vstack([nodes.shared(_one_leg, each, tuple(poisson_pairs(names))) for each in bare])
            matrix = (one_leg * beam) @ spectrum_nodes.basis(beam.size).T
            self._poisson_matrix = poisson[0] * self._transfer["poisson_cl"][:, None] * matrix
            if len(set(names)) == 1:
                counts = np.concatenate([nodes.shared(_one_leg, each, (2,)).sum(axis=1) for each in bare])
                self._poisson_constant = poisson[1] * self._transfer["poisson_const"] * counts

    def __call__(self, state: _State, matter: Matter) -> Iterator[tuple[Monomial, FloatArray]]:
        transfer, measure = self._transfer, 1 / (matter.sightline.hubble * matter.sightline.chi**4)
        legs = [state.pieces[name]["m"] for name in self._names]
        linear = radial_products(legs, state.radial, measure)
        for (monomial, _), values in zip(linear, self._matter(matter, list(linear.values())), strict=True):
            yield monomial, transfer["tree"] * values

        for name, (quadratic, tidal) in self._second_order.items():
            vertex = self._names.index(name)
            for operator in (each for each in ("b2", "bs") if each in state.pieces[name]):
                placed = [*legs[:vertex], state.pieces[name][operator], *legs[vertex + 1 :]]
                for (monomial, _), weights in radial_products(placed, state.radial, measure).items():
                    plain = quadratic(matter.linear, weights)
                    if operator == "b2":
                        yield monomial, transfer["quadratic"] * plain
                    else:
                        cosine = tidal(matter.linear, weights) + plain / 3
                        yield monomial, transfer["cosine"] * cosine - transfer["quadratic"] * plain / 3

        if self._poisson_matrix is not None:
            for monomial, spectrum in state.spectra(self._repeated, self._odd).items():
                yield tuple(sorted(monomial + self._pair_factor)), self._poisson_matrix @ spectrum
        if self._poisson_constant is not None:
            yield self._triple_factor, self._poisson_constant


class Projector:
    """Everything that can be prepared for a dataset before the cosmology is known."""

    def __init__(self, dataset: Dataset, model: Model) -> None:
        self._model, self._size = model, dataset.values.size
        self._kinds = {name: tracer.kind for name, tracer in dataset.tracers.items()}
        self._samples = dataset.samples
        self.cmb_lensing = CMB_LENSING in self._kinds.values()
        self._foreground = any(model.of(name).has("s") for name in self._samples)
        self._radial = Radial(self._samples, foreground=self._foreground)
        self.nz_parameters = [
            f"{name}_{each}" for name in self._samples for each in NZ_PARAMETERS if model.of(name).has(each)
        ]
        self.z_max = float(1.5 * self._radial.z[-1] + 0.3 if self.nz_parameters else self._radial.z[-1])

        triples = defaultdict(list)
        for block, span in dataset.spans():
            if block.statistic.filters:
                triples[block.statistic.tracers].append((block, np.arange(span.start, span.stop)))
        lmax = max(block.windows.shape[1] - 1 for block in dataset.blocks)
        self._nodes = None
        if triples:
            quadrature = quadrature_for(
                [_weights(dataset, block) for block in dataset.blocks if block.statistic.filters]
            )
            self._nodes, lmax = BispectrumNodes(quadrature, baryons=model.baryons), max(lmax, quadrature.lmax)
        self._spectrum_nodes = SpectrumNodes(lmax, model.power_spectrum, self.z_max)
        self._spectra = [
            (span, _SpectrumTerms(dataset, block, model, self._spectrum_nodes))
            for block, span in dataset.spans()
            if not block.statistic.filters
        ]
        self._triples = []
        for members in triples.values():
            assert self._nodes is not None
            terms = _TripleTerms(dataset, [block for block, _ in members], model, self._nodes, self._spectrum_nodes)
            self._triples.append((np.concatenate([rows for _, rows in members]), terms))

    def _moved_radial(self, params: Mapping[str, float]) -> Radial:
        moved = {}
        for name, sample in self._samples.items():
            shift, stretch = (
                params[f"{name}_{p}"] if self._model.of(name).has(p) else fixed for p, fixed in NZ_PARAMETERS.items()
            )
            if stretch <= 0 or sample.mean + shift <= 0:
                raise Uncomputable(f"a shift of {shift:g} and a width of {stretch:g} leave {name} no n(z)")
            moved[name] = sample.moved(shift, stretch)
            if moved[name].edges[-1] > self.z_max:
                raise InputError(f"{name}_dz and {name}_wz move n(z) beyond z = {self.z_max:.2f}; narrow their priors")
        return Radial(moved, foreground=self._foreground)

    def __call__(self, cosmo: ccl.Cosmology, params: Mapping[str, float] | None = None) -> Templates:
        """`params` must hold the `nz_parameters`."""
        radial = self._moved_radial(params or {}) if self.nz_parameters else self._radial
        sightline = Sightline(cosmo, radial.z)
        pieces = {
            name: KERNELS_OF_KIND[kind](name, self._model.of(name), sightline, radial)
            for name, kind in self._kinds.items()
        }
        state = _State(radial, pieces, Spectra(self._spectrum_nodes, sightline, radial, pieces))
        terms: dict[Monomial, FloatArray] = defaultdict(lambda: np.zeros(self._size))
        with np.errstate(over="ignore", invalid="ignore"):  # extreme cosmologies overflow BiHalofit
            for span, spectrum_terms in self._spectra:
                for monomial, values in spectrum_terms(state):
                    terms[monomial][span] += values
            if self._nodes:
                matter = Matter(sightline, self._nodes)
                for rows, triple_terms in self._triples:
                    for monomial, values in triple_terms(state, matter):
                        terms[monomial][rows] += values
        templates = Templates(terms)
        if not np.isfinite(templates.values).all():
            raise Uncomputable("the prediction is not finite")
        return templates
