"""The nuisance parameters of a dataset, and the model that a user's choice of them stands for."""

from collections.abc import Collection

from ..dataset.model import Dataset
from ..readers.nz import read_function_of_z
from ..readers.options import Options
from ..runtime.errors import InputError, suggestion
from ..theory.projection.bias import COEVOLUTION
from ..theory.projection.bispectrum import MODELS
from ..theory.projection.model import Model, TracerModel
from ..theory.projection.spectra import POWER_SPECTRA

NOISE_PARAMETERS = ("noise_cl", "noise_pair", "noise_triple")
_EVOLUTIONS = ("constant", "inverse_growth")


def required_parameters(dataset: Dataset) -> list[str]:
    return [f"{name}_{each}" for name, tracer in dataset.tracers.items() for each in tracer.kind.required_parameters]


def optional_parameters(dataset: Dataset) -> dict[str, tuple[str, str]]:
    """Each full name, with its tracer and its own name."""
    return {
        f"{name}_{each}": (name, each)
        for name, tracer in dataset.tracers.items()
        for each in tracer.kind.optional_parameters
    }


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


def read_model(dataset: Dataset, options: Options, given: Collection[str], known: Collection[str]) -> Model:
    """`given` are the parameters that have values; `known` are the file's galaxy samples before any cut."""
    bispectrum, baryons = options.choice("bispectrum", MODELS), options.flag("baryons", False)
    if baryons and bispectrum != "bihalofit":
        raise options.error("baryons", "needs bispectrum: bihalofit")
    section, tracers = options.section("tracers", known, {}), {}
    chosen = [value for key, value in optional_parameters(dataset).items() if key in given]
    for name in dataset.tracers:
        free = frozenset(each for owner, each in chosen if owner == name)
        blocks = [block for block in dataset.blocks if block.statistic.tracers.count(name) > 1]
        if free & set(NOISE_PARAMETERS) and any(block.poisson is None for block in blocks):
            raise InputError(
                f"the noise amplitudes of {name} multiply its Poisson noise, which the file does not state; "
                f"set layout: {{nbar: {{{name}: ...}}}}"
            )
        details = section.section(name, ["bias_evolution", "bias_table", "coevolution"], {})
        tracers[name] = _tracer_model(name, free, details)
    return Model(bispectrum, baryons, options.choice("power_spectrum", POWER_SPECTRA), tracers)
