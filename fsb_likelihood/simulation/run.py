"""Making and measuring an ensemble of mocks."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.statistic import Leg
from ..dataset.ensemble import Ensemble, Realisation
from ..estimator.estimator import Alms
from ..estimator.transforms import cross_spectrum
from ..measurement.config import Config, ConfigLike, load_options, named_inputs, read_config
from ..measurement.field_maps import stated_moments
from ..measurement.linear_term import LinearTerm
from ..measurement.survey import Survey
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.files import fingerprint, refuse_inputs
from ..runtime.parallel import Ranks, mapped
from ..runtime.resources import memory_bytes, progress, thread_count
from .mocks import MockMaker, match_data
from .settings import DEFAULT_COUNT, MockSettings, as_simulated, read_settings, simulation_options

log = logging.getLogger(__name__)

_ENSEMBLE_FILES = ("ensemble.json", "mock_*.npz")


@dataclass
class Simulation:
    """What defines the mocks. It is sent to each process, which then builds the costly parts itself."""

    config: Config
    settings: MockSettings
    noise: dict[str, FloatArray]
    options: Options

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self.config, self.settings, self.noise, self.options)

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.config)

    @cached_property
    def maker(self) -> MockMaker:
        return MockMaker(self.config, self.settings, self.noise)

    @cached_property
    def _linear_term(self) -> LinearTerm:
        """Made from the spectra of the first mock, so that every process has the same."""
        estimator = self.survey.estimator
        spectra = estimator.leg_spectra(estimator.transform(self.maker.draw(0).weighted))
        return LinearTerm(estimator, spectra, self.config.linear_term)

    @property
    def ensemble(self) -> Ensemble:
        default = self.options.base / f"mocks_{self.settings.kind}"
        return Ensemble(self.options.path("output") if "output" in self.options else default)

    @property
    def count(self) -> int:
        return self.options.integer("count", DEFAULT_COUNT, minimum=1)

    def description(self) -> dict[str, Any]:
        """What an ensemble on disk must share with this one for their mocks to be mixed."""
        tables = [values for t in self.config.tracers.values() for values in t.nz or ()]
        levels = [t.footprint.poisson.pair for t in self.config.tracers.values() if t.footprint.poisson]
        return self.settings.stored() | {
            "survey": self.survey.identity(),
            "nz": fingerprint([np.round(values, 5) for values in tables]),
            "noise": [f"{level:.3e}" for level in (*levels, *map(np.mean, self.noise.values()))],
            "pixel_window": [tracer.pixelated for tracer in self.config.tracers.values()],
            "n_iter": self.config.plan.n_iter,
        }

    def _full_sky(self, maps: Mapping[str, FloatArray]) -> tuple[FloatArray, FloatArray]:
        """The data vector of unmasked maps under the windows, and their spectra (n_field, n_field, n_ell)."""
        estimator = self.survey.estimator
        analysis = estimator.transforms.analysis
        alms: Alms = {Leg((name,)): analysis(maps[name] - maps[name].mean()) for name in estimator.fields}
        spectra = np.array([[cross_spectrum(a, b) for a in alms.values()] for b in alms.values()])
        filtered = estimator.filtered_maps(alms)
        for leg in estimator.products:
            product = np.multiply(*map(filtered, leg.tracers, leg.filters))
            alms[leg] = analysis(product - product.mean())
        parts = []
        for statistic, bands in estimator.bands.items():
            left, right = statistic.legs
            windows = estimator.coupling.decoupling(statistic).window[bands]
            parts.append(windows @ cross_spectrum(alms[left], alms[right]))
        return np.concatenate(parts), spectra

    def run(self, index: int) -> None:
        """Draw mock `index`, measure it, and save it in the ensemble."""
        estimator, mock = self.survey.estimator, self.maker.draw(index)
        alms = estimator.transform(mock.weighted)
        spectra, plain = estimator.leg_spectra(alms).values, estimator.bandpowers(alms)
        values = self._linear_term.remove(alms) if self.config.linear_term else plain
        signal, signal_spectra = self._full_sky(mock.signal)
        self.ensemble.save(index, Realisation(values, plain, spectra, signal, signal_spectra))


def read_simulation(config: ConfigLike, overrides: Mapping[str, Any], *, resume: bool = False) -> Simulation:
    """The mocks that a measurement's `config` describes; `overrides` replace keys of its `simulation` block."""
    options = load_options(config)
    section = simulation_options(options, overrides)
    measured = read_config(options, need_data=False)
    with threadpool_limits(1, user_api="blas"):
        settings, noise = match_data(measured, read_settings(measured, section))
    simulation = Simulation(as_simulated(measured, settings), settings, noise, section)
    return _as_stored(simulation, options) if resume else simulation


def _as_stored(simulation: Simulation, options: Options) -> Simulation:
    """The simulation that goes on with its folder's mocks, if the first release made them from a stated `nbar`.

    It took that for the mean density within the mask, not for the density at a completeness of one.
    """
    ensemble, entries = simulation.ensemble, options.section("tracers", None)
    if not ensemble.exists() or (stored := ensemble.description().get("noise")) == simulation.description()["noise"]:
        return simulation
    tracers = dict(simulation.config.tracers)
    for name, tracer in simulation.config.tracers.items():
        entry = entries.section(name, None)
        if tracer.footprint.poisson and "nbar" in entry:
            pair = stated_moments(entry)[0] / entry.positive("nbar")
            tracers[name] = replace(tracer, footprint=replace(tracer.footprint, noise=(pair, pair**2)))
    former = replace(simulation, config=replace(simulation.config, tracers=tracers))
    if former.description()["noise"] != stored:
        return simulation
    log.warning(
        "%s: its mocks have `nbar` as the mean density within the mask, and so will new ones. It now means the "
        "density at a completeness of one; for mocks by that meaning, choose another output.",
        ensemble.folder,
    )
    return former


def protect_inputs(config: ConfigLike, ensemble: Ensemble, also: Iterable[str] = ()) -> None:
    """Refuse a folder where an input has the name of one of the ensemble's files, or matches a pattern in `also`."""
    outputs = [path for pattern in (*_ENSEMBLE_FILES, *also) for path in ensemble.folder.glob(pattern)]
    refuse_inputs(outputs, named_inputs(config, load_options(config)))


def process_count(simulation: Simulation, ranks: Ranks, requested: int | None) -> int:
    """The processes of this rank: by default one under MPI, or else one for each core as far as memory allows."""
    affordable = int(memory_bytes() / (3 * simulation.config.plan.memory_estimate + 5e8))
    default = 1 if ranks.size > 1 else max(1, min(thread_count(), affordable))
    return Options({"processes": requested}, "simulation", None).integer("processes", default, minimum=1)


def complete(simulation: Simulation, ranks: Ranks, processes: int | None, overwrite: bool) -> None:
    """Make the realisations that the ensemble still lacks."""
    ensemble, count = simulation.ensemble, simulation.count
    processes = process_count(simulation, ranks, processes)

    def missing() -> list[int]:
        ensemble.prepare(simulation.description(), overwrite=overwrite)
        todo = sorted(set(range(count)) - set(ensemble.indices()))
        log.info(
            "%s: %d of %d %s mocks are still to make.", ensemble.folder, len(todo), count, simulation.settings.kind
        )
        return todo

    share = ranks.on_first(missing)[ranks.rank :: ranks.size]
    ranks.gathered(lambda: list(progress(mapped(simulation.run, share, processes), "Mocks", total=len(share))))


def simulate(
    config: ConfigLike,
    *,
    count: int | None = None,
    kind: str | None = None,
    processes: int | None = 1,
    overwrite: bool = False,
) -> Path:
    """Make mocks of a survey and measure each one, as `fsb simulate` does.

    Each is saved as it is done, and those already there are kept. Under `mpiexec`, the ranks share the work.

    Args:
        config: The path of a measurement's yaml file, or the same as a mapping. Its `simulation` block describes the
            mocks (docs/validation.md).
        count: How many mocks the ensemble should hold. By default the block's, or 300.
        kind: "tree", "lpt", "lpt_determinant" or "gaussian". By default the block's, or "tree".
        processes: How many to run at once; None uses every core.
        overwrite: Discard the mocks already in the folder. Without it, those of other settings are an error.

    Returns:
        The ensemble's folder, which a measurement takes as `covariance: {mocks: folder}`.

    Raises:
        InputError: If a file or an option cannot be used.

    Example:
        >>> import fsb_likelihood, numpy
        >>> folder = fsb_likelihood.simulate("yaml/measure.yaml", count=10, kind="lpt")
        >>> data_vector = numpy.load(folder / "mock_000000.npz")["values"]
    """
    simulation = read_simulation(config, {"count": count, "kind": kind}, resume=not overwrite)
    protect_inputs(config, simulation.ensemble)
    complete(simulation, Ranks(), processes, overwrite)
    return simulation.ensemble.folder


def simulate_maps(config: ConfigLike, index: int = 0) -> dict[str, FloatArray]:
    """The maps of one mock of a survey. Nothing is measured or saved.

    Args:
        config: The path of a measurement's yaml file, or the same as a mapping. Its `simulation` block describes the
            mocks (docs/validation.md).
        index: Which realisation; `simulate` measures the same sky under this number.

    Returns:
        A HEALPix map for each tracer, in RING order and the frame of the analysis, zero outside its mask: counts if it
        is Poisson-sampled, or else the overdensity or the convergence.

    Raises:
        InputError: If a file or an option cannot be used.

    Example:
        >>> import fsb_likelihood
        >>> fsb_likelihood.simulate_maps("yaml/measure.yaml", index=7)["cmass"].shape
        (196608,)
    """
    with threadpool_limits(1, user_api="blas"):
        return read_simulation(config, {}).maker.draw(index).observed
