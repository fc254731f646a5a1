"""Making and measuring an ensemble of mocks."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.statistic import Leg
from ..dataset.ensemble import Ensemble, Realisation
from ..estimator.estimator import Alms
from ..estimator.transforms import cross_spectrum
from ..measurement.config import Config, ConfigLike, load_options, read_config
from ..measurement.linear_term import LinearTerm
from ..measurement.survey import Survey
from ..readers.options import Options
from ..runtime.arrays import FloatArray
from ..runtime.files import fingerprint
from ..runtime.parallel import Ranks, mapped
from ..runtime.resources import memory_bytes, progress, thread_count
from .mocks import MockMaker, match_data
from .settings import DEFAULT_COUNT, MockSettings, as_simulated, read_settings, simulation_options

log = logging.getLogger(__name__)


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
        tables = [values for t in self.config.tracers.values() for values in t.nz or ()]
        levels = [t.footprint.noise[0] for t in self.config.tracers.values() if t.footprint.noise]
        return asdict(self.settings) | {
            "survey": self.survey.identity(),
            "nz": fingerprint([np.round(values, 5) for values in tables]),
            "noise": [f"{level:.3e}" for level in (*levels, *map(np.mean, self.noise.values()))],
            "pixel_window": [tracer.pixelated for tracer in self.config.tracers.values()],
            "n_iter": self.config.plan.n_iter,
        }

    def _full_sky(self, maps: Mapping[str, FloatArray]) -> tuple[FloatArray, FloatArray]:
        estimator = self.survey.estimator
        analysis = estimator.transforms.analysis
        alms: Alms = {Leg((name,)): analysis(maps[name] - maps[name].mean()) for name in estimator.fields}
        spectra = np.array([[cross_spectrum(a, b) for a in alms.values()] for b in alms.values()])
        filtered = estimator.filtered_maps(alms)
        for leg in estimator.products:
            product = np.multiply(*map(filtered, leg.tracers, leg.filters))
            alms[leg] = analysis(product - product.mean())
        parts = [
            estimator.coupling.decoupling(each).window[bands] @ cross_spectrum(*map(alms.__getitem__, each.legs))
            for each, bands in estimator.bands.items()
        ]
        return np.concatenate(parts), spectra

    def run(self, index: int) -> None:
        estimator, mock = self.survey.estimator, self.maker.draw(index)
        alms = estimator.transform(mock.weighted)
        spectra, plain = estimator.leg_spectra(alms).values, estimator.bandpowers(alms)
        values = self._linear_term.remove(alms) if self.config.linear_term else plain
        self.ensemble.save(index, Realisation(values, plain, spectra, *self._full_sky(mock.signal)))


def read_simulation(config: ConfigLike, overrides: Mapping[str, Any]) -> Simulation:
    options = load_options(config)
    section = simulation_options(options, overrides)
    measured = read_config(options, need_data=False)
    with threadpool_limits(1, user_api="blas"):
        settings, noise = match_data(measured, read_settings(measured, section))
    return Simulation(as_simulated(measured, settings), settings, noise, section)


def process_count(simulation: Simulation, ranks: Ranks, requested: int | None) -> int:
    """By default one for each MPI rank, or else one for each core as far as memory allows."""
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
    """Make and measure mocks as the `simulation` block of a measurement's `config` says; return their folder.

    Each is saved as it is done, and those already there are kept. `processes=None` uses every core; under
    `mpiexec`, the ranks share the work.
    """
    simulation = read_simulation(config, {"count": count, "kind": kind})
    complete(simulation, Ranks(), processes, overwrite)
    return simulation.ensemble.folder


def simulate_maps(config: ConfigLike, index: int = 0) -> dict[str, FloatArray]:
    """The RING maps of one mock, zero outside the masks: counts if Poisson-sampled, or else the field."""
    with threadpool_limits(1, user_api="blas"):
        return read_simulation(config, {}).maker.draw(index).observed
