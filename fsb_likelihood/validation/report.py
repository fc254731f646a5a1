"""The tests of a survey's estimator, covariance and fit, as a report."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from ..measurement.config import ConfigLike
from ..plots.canvas import save_figure
from ..runtime.files import write_text
from ..runtime.markdown import markdown_table
from ..runtime.parallel import Ranks
from ..simulation.run import Simulation, complete, process_count, protect_inputs, read_simulation
from .checks import Check, run_checks
from .figures import validation_figures
from .summary import COVARIANCES, Summary, summarise


@dataclass(frozen=True)
class Report:
    """The outcome of `validate`. It prints as a table of the checks."""

    path: Path  # of the Markdown file, with the pictures beside it
    checks: list[Check]
    untested: list[str]  # fits too loose for their pulls to be Gaussian

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        rows = [
            [
                c.name,
                f"{c.value:.3f}",
                f"{c.target:g} +- {c.tolerance:g}",
                f"{c.chance:.3f}",
                "pass" if c.passed else "FAIL",
            ]
            for c in self.checks
        ]
        rows += [[f"pulls of the fit ({label})", "", "", "", "untested: too noisy"] for label in self.untested]
        return markdown_table(["Test", "Value", "Wanted", "Chance", "Result"], rows)


def _chi2_table(summary: Summary) -> str:
    """The mean chi-squared per point (eq. 37 of arXiv:2409.07980) of each set of points, under each covariance."""
    rows = []
    for (name, points), values in zip(summary.parts.items(), summary.chi2.T, strict=True):
        size = int(points.sum())
        cells = [
            f"{each.mean() / size:.3f} (p = {stats.kstest(each, 'chi2', args=(size,)).pvalue:.2f})" for each in values
        ]
        rows.append([name, str(size), *cells])
    return markdown_table(["Block", "Points", *COVARIANCES], rows)


def _findings(simulation: Simulation, summary: Summary) -> Iterator[str]:
    """Sentences on how much N222 and the linear term matter."""
    is_fsb = summary.dataset.is_kind("fsb")
    if is_fsb.any():
        added = (np.diag(summary.n222) / np.diag(summary.disconnected))[is_fsb]
        yield f"N222 adds up to {added.max():.0%} to the variance of an FSB point ({added.mean():.0%} on average)."
    if is_fsb.any() and simulation.config.linear_term:
        removed = (1 - summary.values.std(axis=0) / summary.plain.std(axis=0))[is_fsb]
        yield f"The linear term lowers FSB errors by up to {removed.max():.0%} (mean {removed.mean():.1%})."


def write_report(simulation: Simulation, summary: Summary) -> Report:
    """Run the checks, and write report.md and its pictures into the ensemble's folder."""
    report = Report(simulation.ensemble.folder / "report.md", run_checks(summary), summary.untested)
    figures = validation_figures(summary)
    for name, figure in figures.items():
        save_figure(figure, report.path.with_name(f"{name}.png"))
    corrected = any(block.transfer is not None for block in summary.dataset.blocks)
    paragraphs = [
        f"# Validation: {'pass' if report.passed else 'FAIL'}",
        f"{len(summary.values)} mocks of the kind {simulation.settings.kind}, {summary.values.shape[1]} points, "
        f"{'with' if corrected else 'without'} the mask correction. A test fails if it misses its target by more "
        "than both its tolerance and what chance allows; where chance is the larger, more mocks sharpen the test.",
        str(report),
        "Chi-squared per point about the mean of the mocks, with the p-value of the KS test:",
        _chi2_table(summary),
        *_findings(simulation, summary),
        *(f"![{name}]({name}.png)" for name in figures),
    ]
    write_text(report.path, "\n\n".join(paragraphs) + "\n")
    return report


def validate(
    config: ConfigLike,
    *,
    count: int | None = None,
    kind: str | None = None,
    processes: int | None = 1,
    overwrite: bool = False,
) -> Report:
    """Test the estimator, the covariance and the fit on mocks of a survey, as `fsb validate` does.

    It completes the ensemble as `simulate` does, and writes report.md, with pictures, into its folder.

    Args:
        config: The path of a measurement's yaml file, or the same as a mapping. Its `simulation` block describes the
            mocks (docs/validation.md).
        count: How many mocks to test, at least 10. By default the block's, or 300.
        kind: "tree", "lpt", "lpt_determinant" or "gaussian". By default the block's, or "tree", the only kind on which
            parameters are fitted.
        processes: How many to run at once; None uses every core.
        overwrite: Discard the mocks already in the folder. Without it, those of other settings are an error.

    Returns:
        A report that prints as a table. It has `passed`, the `path` of report.md, and `checks`, each with `name`,
        `value`, `target`, `tolerance` and `passed`. A failed check raises nothing.

    Raises:
        InputError: If a file or an option cannot be used.

    Example:
        >>> import fsb_likelihood
        >>> report = fsb_likelihood.validate("yaml/measure.yaml", count=20, kind="lpt")
        >>> failed = [check.name for check in report.checks if not check.passed]
    """
    simulation, ranks = read_simulation(config, {"count": count, "kind": kind}, resume=not overwrite), Ranks()
    protect_inputs(config, simulation.ensemble, also=["report.md", "*.png"])
    complete(simulation, ranks, processes, overwrite)
    workers = process_count(simulation, ranks, processes)
    return ranks.on_first(lambda: write_report(simulation, summarise(simulation, simulation.count, workers)))
