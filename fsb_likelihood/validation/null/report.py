"""All null tests of a survey, as one page with pictures."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from ...measurement.config import Config, ConfigLike, load_options, named_inputs, read_config
from ...measurement.statistics import analytic_terms, data_vector
from ...measurement.survey import Survey
from ...plots.canvas import save_figure
from ...runtime.errors import InputError
from ...runtime.files import check_output, write_text
from ...runtime.markdown import escaped, markdown_table
from ...runtime.quiet import quiet
from ...runtime.resources import progress, thread_count
from .correlations import DENSITY, EXCESS, FSBS, ROTATED, SPECTRA, MapTests
from .figures import cleaning_figure, density_figure, maps_figure, pulls_figure
from .results import ERROR_MARGIN, FALSE_ALARM, NullTest
from .splits import SPLITS, regions, split_tests

log = logging.getLogger(__name__)

_PAGE = "report.md"
_PICTURES = {
    DENSITY: "density",
    SPECTRA: "spectra",
    FSBS: "fsbs",
    EXCESS: "excess",
    SPLITS: "halves",
    ROTATED: "rotated",
}


@dataclass(frozen=True)
class Outcome:
    tests: list[NullTest]
    untested: list[str]

    @property
    def failures(self) -> list[NullTest]:
        return [test for test in self.tests if test.overall_p_value(len(self.tests)) < FALSE_ALARM]

    def table(self, tests: list[NullTest], *, for_page: bool) -> str:
        rows = [
            [
                escaped(test.name) if for_page else f"{test.group}: {test.name}",
                f"{test.chi2:.1f} / {test.degrees}",
                f"{test.p_value:.2g}",
                f"{(overall := test.overall_p_value(len(self.tests))):.2g}",
                "FAIL" if overall < FALSE_ALARM else "pass",
            ]
            for test in tests
        ]
        return markdown_table(["Test", "Chi-squared / degrees", "p-value", "Among all", "Result"], rows)

    def __str__(self) -> str:
        worst = sorted(self.tests, key=lambda test: test.p_value)[: max(5, len(self.failures))]
        verdict = f"{len(self.failures)} of {len(self.tests)} null tests fail. Those of least p-value are:"
        return "\n\n".join([verdict, self.table(worst, for_page=False), *self.untested])


def null_tests(survey: Survey, maps: MapTests) -> Outcome:
    tracers, tests, untested = survey.config.tracers, list[NullTest](), list[str]()
    for name in survey.estimator.fields:
        tests += maps.against_templates(name)
        if not tracers[name].kind.is_sample:
            continue
        if not tracers[name].templates:
            untested.append(f"{name} has no templates, so only the tests that need none were made.")
        tests += maps.largest_scales(name)
        for other in (each for each in survey.estimator.fields if not tracers[each].kind.is_sample):
            tests += maps.against_rotated(name, other)
        for label, region in progress(list(regions(tracers[name])), f"Halves of {name}"):
            try:
                with quiet():
                    tests += split_tests(survey, name, label, region, maps.model)
            except InputError as error:
                untested.append(f"{name}, {label}, is untested: in one half, {error}.")
    if not tests:
        raise InputError("no null test can be made. " + " ".join(untested))
    return Outcome(tests, untested)


def _as_given(config: Config) -> Config:
    return replace(config, tracers={name: each.as_given or each for name, each in config.tracers.items()})


def _cleaning_section(before: Survey, after: Survey, figures: dict[str, Figure]) -> Iterator[str]:
    alms = after.transform_data()
    found = data_vector(after, alms)
    dataset = after.dataset(found.values, analytic_terms(after, alms, found).total)
    shifts = (found.values - data_vector(before, before.transform_data()).values) / np.sqrt(np.diag(dataset.covariance))
    figures["cleaning"] = cleaning_figure(dataset, shifts)
    coefficients = [
        [escaped(name), escaped(each["name"]), f"{each['coefficient']:+.4f} +- {each['error']:.4f}"]
        for name, record in found.templates.items()
        for each in record["templates"]
    ]
    worst = [(block, span, int(np.argmax(np.abs(shifts[span])))) for block, span in dataset.spans()]
    rows = [[escaped(b.statistic), f"{shifts[span][place]:+.2f}", f"{b.ell[place]:g}"] for b, span, place in worst]
    yield "## What cleaning does"
    yield markdown_table(["Tracer", "Template", "Change of the field for one rms"], coefficients)
    yield markdown_table(["Statistic", "Largest shift (sigma)", "At ell"], rows)
    yield "![How far cleaning moves each point](cleaning.png)"


def _write_page(folder: Path, after: Survey, maps: MapTests, outcome: Outcome) -> None:
    is_cleaned = any(tracer.cleaning for tracer in after.config.tracers.values())
    with quiet():
        before = Survey(_as_given(after.config)) if is_cleaned else after
    figures = {"maps": maps_figure(before, after)}
    sections = [
        f"# Null tests: {'FAIL' if outcome.failures else 'pass'}",
        f"{len(outcome.failures)} of {len(outcome.tests)} tests of the maps{', after cleaning,' * is_cleaned} fail. "
        f'"Among all" is the chance that the worst of so many tests is this bad; below {FALSE_ALARM} is a failure. '
        f"The p-values allow for errors that are {ERROR_MARGIN - 1:.0%} too small.",
        *map(escaped, outcome.untested),
        "![The masks and maps](maps.png)",
    ]
    for group, picture in _PICTURES.items():
        if not (tests := [test for test in outcome.tests if test.group == group]):
            continue
        if group == DENSITY:
            stages = {"as given": MapTests(before, before.transform_data()), "cleaned": maps}
            figures[picture] = density_figure(after, stages if is_cleaned else {"as given": maps})
        else:
            figures[picture] = pulls_figure(tests)
        sections += [f"## {group}", outcome.table(tests, for_page=True), f"![{group}]({picture}.png)"]
    if is_cleaned:
        with quiet(logging.INFO):
            sections += _cleaning_section(before, after, figures)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png")
    write_text(folder / _PAGE, "\n\n".join(sections) + "\n")


def check(config: ConfigLike, folder: Path, overwrite: bool) -> Outcome:
    """Make the tests, and write report.md with its pictures into `folder`."""
    options = load_options(config)
    for name in (_PAGE, *(f"{each}.png" for each in ("maps", "cleaning", *_PICTURES.values()))):
        check_output(folder / name, overwrite=overwrite, inputs=named_inputs(config, options))
    with threadpool_limits(thread_count()):
        survey = Survey(replace(read_config(options, keep_given=True), mask_correction=False, linear_term=0))
        maps = MapTests(survey, survey.transform_data())
        outcome = null_tests(survey, maps)
        _write_page(folder, survey, maps, outcome)
    return outcome
