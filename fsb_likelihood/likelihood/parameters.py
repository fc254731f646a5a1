"""The nuisance parameters of a dataset, and the model that a user's choice of them stands for."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from ..dataset.model import Dataset
from ..readers.nz import read_function_of_z
from ..readers.options import Options
from ..runtime.errors import InputError, suggestion
from ..theory.projection.bias import COEVOLUTION
from ..theory.projection.bispectrum import MODELS
from ..theory.projection.model import NZ_PARAMETERS, PROJECTIONS, Expansion, Model, TracerModel
from ..theory.projection.spectra import POWER_SPECTRA
from .marginal.priors import Prior

NOISE_PARAMETERS = ("noise_cl", "noise_pair", "noise_triple")
_EVOLUTIONS = ("constant", "inverse_growth")
_SYMBOLS = {
    "b1": "b_1",
    "b2": "b_2",
    "bs": "b_s",
    "b3nl": r"b_\mathrm{3nl}",
    "bk2": "b_{k^2}",
    "b3": "b_3",
    "c_tree": r"c_\mathrm{tree}",
    "c_quadratic": r"c_\mathrm{quadratic}",
    "c_tidal": r"c_\mathrm{tidal}",
    "s": "s",
    "dz": r"\Delta z",
    "wz": "w_z",
    "noise_cl": r"N_{C_\ell}",
    "noise_pair": r"N_\mathrm{pair}",
    "noise_triple": r"N_\mathrm{triple}",
    "white_noise": r"N_\mathrm{white}",
}


class Nuisance(NamedTuple):
    """The parameter <tracer>_<name>."""

    tracer: str
    name: str

    @property
    def label(self) -> str:
        """In LaTeX, in which only a tracer's letters and digits are safe."""
        return rf"{_SYMBOLS[self.name]}^\mathrm{{{re.sub('[^A-Za-z0-9]+', '.', self.tracer)}}}"


@cache
def chain_name(parameter: str) -> str:
    """Cobaya's derived parameters must be Python names, so 2mpz-a_b1 is _2mpz_a_b1 in a chain."""
    name = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in parameter)
    return name if name.isidentifier() else f"_{name}"


def required_parameters(dataset: Dataset) -> list[str]:
    return [f"{name}_{each}" for name, tracer in dataset.tracers.items() for each in tracer.kind.required_parameters]


def nuisance_parameters(dataset: Dataset) -> dict[str, Nuisance]:
    """All that the dataset can have, by their full names."""
    return {
        f"{name}_{each}": Nuisance(name, each)
        for name, tracer in dataset.tracers.items()
        for each in (*tracer.kind.required_parameters, *tracer.kind.optional_parameters)
    }


def _expansions(tracer: str, priors: Mapping[str, Prior]) -> dict[str, Expansion]:
    """A marginalised shift or stretch of n(z) is linearised across its prior."""
    marginalised = {each: priors[f"{tracer}_{each}"] for each in NZ_PARAMETERS if f"{tracer}_{each}" in priors}
    for each, prior in marginalised.items():
        if prior.is_flat:
            raise InputError(f"marginalise: {tracer}_{each} is linearised across its prior, so give it [mean, width]")
    return {each: Expansion(*prior) for each, prior in marginalised.items()}


def _tracer_model(name: str, free: frozenset[str], options: Options) -> TracerModel:
    coevolution = options.items("coevolution", [])
    for each in coevolution:
        if not isinstance(each, str) or each not in COEVOLUTION:
            raise options.error("coevolution", f"cannot hold {each!r}. {suggestion(each, COEVOLUTION)}")
        if each in free:
            raise options.error("coevolution", f"fixes {each}, so {name}_{each} cannot also be a parameter")
    if "bias_table" not in options:
        return TracerModel(free, options.choice("bias_evolution", _EVOLUTIONS, "constant"), frozenset(coevolution))
    options.one_of("bias_table", "bias_evolution")
    return TracerModel(free, read_function_of_z(options, "bias_table"), frozenset(coevolution))


def read_model(
    dataset: Dataset, options: Options, given: Collection[str], known: Collection[str], priors: Mapping[str, Prior]
) -> Model:
    """`given` are the parameters that have values or `priors`; `known` are the file's galaxy samples before any cut."""
    bispectrum, baryons = options.choice("bispectrum", MODELS), options.flag("baryons", False)
    if baryons and bispectrum != "bihalofit":
        raise options.error("baryons", "needs bispectrum: bihalofit")
    projection = options.choice("projection", PROJECTIONS, "limber")
    rsd = options.flag("rsd", projection == "exact")
    if rsd and projection != "exact":
        raise options.error("rsd", "needs projection: exact; in the Limber approximation the distortions vanish")
    section, tracers = options.section("tracers", known, {}), {}
    chosen = [value for key, value in nuisance_parameters(dataset).items() if key in given]
    for name in dataset.tracers:
        free = frozenset(each for owner, each in chosen if owner == name)
        blocks = [block for block in dataset.blocks if block.statistic.tracers.count(name) > 1]
        if free & set(NOISE_PARAMETERS) and any(block.poisson is None for block in blocks):
            raise InputError(
                f"the noise amplitudes of {name} multiply its Poisson noise, which the file does not state; "
                f"set layout: {{nbar: {{{name}: ...}}}}, or fit {name}_white_noise in their place"
            )
        details = section.section(name, ["bias_evolution", "bias_table", "coevolution"], {})
        tracers[name] = replace(_tracer_model(name, free, details), linearised=_expansions(name, priors))
    return Model(bispectrum, baryons, options.choice("power_spectrum", POWER_SPECTRA), tracers, projection, rsd)
