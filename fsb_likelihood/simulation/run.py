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
from ..dataset.ensemble import FILE_PATTERNS, Ensemble, Realisation
from ..estimator.estimator import Alms
from ..estimator.transforms import cross_spectrum
from ..measurement.config import Config, ConfigLike, load_options, named_inputs, read_config
from ..measurement.field_maps import stated_moments
from ..measurement.linear_term import LinearTerm
from ..measurement.statistics import data_vector
from ..measurement.survey import Survey
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, import_extra
from ..runtime.files import fingerprint, refuse_inputs
from ..runtime.parallel import Ranks, mapped
from ..runtime.quiet import quiet
from ..runtime.resources import memory_bytes, progress, thread_count
from .lightcone.plan import announce, cost_of
from .mocks import MockMaker, match_data
from .settings import MockSettings, as_simulated, read_settings, simulation_options, with_default_biases
from .suite import Suite

log = logging.getLogger(__name__)

_DEFAULT_COUNT, _DEFAULT_LIGHTCONES = 300, 10
_FAULTS_SHOWN = 10


@dataclass
class Simulation:
    """What defines the mocks. It is sent to each process, which then builds the costly parts itself."""

    config: Config
    settings: MockSettings
    noise: dict[str, FloatArray]
    options: Options
    suite: Suite | None = None  # for the kind files

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self.config, self.settings, self.noise, self.options, self.suite)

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
        alms = self.survey.transform_data() if self.suite else estimator.transform(self.maker.draw(0).weighted)
        return LinearTerm(estimator, estimator.leg_spectra(alms), self.config.linear_term)

    @property
    def ensemble(self) -> Ensemble:
        default = self.options.base / f"mocks_{self.settings.kind}"
        return Ensemble(self.options.path("output") if "output" in self.options else default)

    @property
    def count(self) -> int:
        if self.suite:
            available = len(self.suite.labels)
            if (count := self.options.integer("count", available, minimum=1)) > available:
                raise self.options.error("count", f"is {count}, but the patterns of maps match {available} mocks")
            return count
        count = self.options.integer("count", _DEFAULT_LIGHTCONES if self.settings.box else _DEFAULT_COUNT, minimum=1)
        if self.settings.paired and count % 2:
            raise self.options.error("count", f"must be even for paired lightcones, not {count}")
        return count

    def to_make(self) -> list[int]:
        """The mocks that the ensemble lacks, and those of a suite whose files are newer than their measurement."""
        ensemble, done = self.ensemble, set(self.ensemble.indices())
        if not self.suite:
            return sorted(set(range(self.count)) - done)
        todo = []
        for index in range(self.count):
            paths = self.suite.paths(index)
            if index in done:
                measured = ensemble.path(index).stat().st_mtime
                todo += [index] * any(path.is_file() and path.stat().st_mtime > measured for path in paths)
            elif self.suite.is_present(index):
                todo.append(index)
            else:
                log.warning("%s is gone, and was never measured; the ensemble does without it.", paths[0])
        return todo

    def description(self) -> dict[str, Any]:
        """What an ensemble on disk must share with this one for their mocks to be mixed."""
        tables = [values for t in self.config.tracers.values() for values in t.nz or ()]
        levels = [t.footprint.poisson.pair for t in self.config.tracers.values() if t.footprint.poisson]
        shared = {"survey": self.survey.identity(), "n_iter": self.config.plan.n_iter}
        if self.suite:
            return shared | {"kind": "files", "maps": self.suite.patterns, "labels": self.suite.labels}
        return (
            self.settings.stored()
            | shared
            | {
                "nz": fingerprint([np.round(values, 5) for values in tables]),
                "noise": [f"{level:.3e}" for level in (*levels, *map(np.mean, self.noise.values()))],
                "pixel_window": [tracer.pixelated for tracer in self.config.tracers.values()],
            }
        )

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

    def _drawn(self, index: int) -> Realisation:
        estimator, mock = self.survey.estimator, self.maker.draw(index)
        alms = estimator.transform(mock.weighted)
        spectra, plain = estimator.leg_spectra(alms).values, estimator.bandpowers(alms)
        values = self._linear_term.remove(alms) if self.config.linear_term else plain
        return Realisation(values, plain, spectra, *self._full_sky(mock.signal))

    def _read(self, mock: Config) -> Realisation:
        """A user's mock has its own shot noise and its own fit of any templates, as data have."""
        survey = Survey(replace(mock, linear_term=0))
        if not np.array_equal(survey.estimator.kept, self.survey.estimator.kept):
            raise InputError("its maps lack multipoles that those of the other mocks have")
        alms = survey.transform_data()
        values = plain = data_vector(survey, alms).plain
        if self.config.linear_term:
            values = plain + self._linear_term.remove(alms) - self.survey.estimator.bandpowers(alms)
        return Realisation(values, plain, survey.estimator.leg_spectra(alms).values, np.zeros(0), np.zeros(0))

    def run(self, index: int) -> str | None:
        """Draw or read mock `index`, measure it, and save it in the ensemble. Returns the fault of a bad file."""
        if not self.suite:
            self.ensemble.save(index, self._drawn(index))
            return None
        try:
            with quiet(logging.INFO):
                found = self._read(self.suite.read(index))
        except InputError as fault:
            paths = self.suite.paths(index)
            return str(fault) if any(path.name in str(fault) for path in paths) else f"{paths[0]}: {fault}"
        self.ensemble.save(index, found)
        return None


def read_simulation(config: ConfigLike, overrides: Mapping[str, Any], *, resume: bool = False) -> Simulation:
    """The mocks that a measurement's `config` describes; `overrides` replace keys of its `simulation` block."""
    options = load_options(config)
    section = simulation_options(options, overrides)
    measured = read_config(options, need_data=False)
    settings = read_settings(measured, section)
    if settings.kind == "files":
        suite = Suite(options, section, measured)
        simulation = Simulation(suite.first_readable(), settings, {}, section, suite)
        if resume and simulation.ensemble.exists():
            suite.go_on_from(simulation.ensemble.description().get("labels", []))
        return simulation
    with threadpool_limits(1, user_api="blas"):
        settings, noise = match_data(measured, settings)
    simulation = Simulation(as_simulated(measured, settings), with_default_biases(settings), noise, section)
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
    outputs = [path for pattern in (*FILE_PATTERNS, *also) for path in ensemble.folder.glob(pattern)]
    refuse_inputs(outputs, named_inputs(config, load_options(config)))


def process_count(simulation: Simulation, ranks: Ranks, requested: int | None) -> int:
    """The processes of this rank: by default one under MPI, or else one for each core as far as memory allows."""
    config, box = simulation.config, simulation.settings.box
    affordable = int(
        memory_bytes() / (3 * config.plan.memory_estimate + (cost_of(config, box).memory if box else 0) + 5e8)
    )
    default = 1 if ranks.size > 1 else max(1, min(thread_count(), affordable))
    return Options({"processes": requested}, "simulation", None).integer("processes", default, minimum=1)


def complete(simulation: Simulation, ranks: Ranks, processes: int | None, overwrite: bool) -> None:
    """Make the realisations that the ensemble still lacks."""
    ensemble, count = simulation.ensemble, simulation.count
    processes = process_count(simulation, ranks, processes)

    def missing() -> list[int]:
        if box := simulation.settings.box:
            done = set() if overwrite else set(ensemble.indices())
            if lacking := len(set(range(count)) - done):
                announce(simulation.config, box, lacking, processes * ranks.size)
                import_extra("numba", extra="lightcone", purpose="The kind lightcone")
        ensemble.prepare(simulation.description(), overwrite=overwrite)
        todo = simulation.to_make()
        log.info(
            "%s: %d of %d %s mocks are still to make.", ensemble.folder, len(todo), count, simulation.settings.kind
        )
        return todo

    share = ranks.on_first(missing)[ranks.rank :: ranks.size]
    outcomes = ranks.gathered(
        lambda: list(progress(mapped(simulation.run, share, processes), "Mocks", total=len(share)))
    )
    if faults := [fault for of_rank in outcomes for fault in of_rank if fault]:
        raise InputError(
            f"{len(faults)} of the mocks cannot be used. The others are measured, and kept in {ensemble.folder}; "
            "mend or remove these, and run again:\n" + "\n".join(faults[:_FAULTS_SHOWN])
        )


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
            mocks (docs/mocks.md).
        count: How many mocks the ensemble should hold. By default the block's, or 300 (10 lightcones; all files).
        kind: "tree", "lpt", "lpt_determinant", "gaussian", "lognormal", "lightcone" or "files". By default the
            block's, or "tree".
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
            mocks (docs/mocks.md).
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
        simulation = read_simulation(config, {})
        if simulation.suite:
            raise simulation.options.error("kind", "is files, whose maps are your own; there is none to make")
        return simulation.maker.draw(index).observed
