"""The pictures of a validation report."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ..core.gaussian import correlation_of
from ..plots.canvas import draw_matrix, panels
from ..runtime.arrays import FloatArray
from .summary import COVARIANCES, Summary


def _by_band(summary: Summary, curves: dict[str, FloatArray], target: float, tolerance: float, label: str) -> Figure:
    """A panel for each statistic, with `curves` (n_point,) against ell and a grey strip of `target` +- `tolerance`."""
    figure, axes = panels(len(summary.dataset.blocks), height=2.5)
    for panel, (block, span) in zip(axes, summary.dataset.spans(), strict=True):
        panel.axhspan(target - tolerance, target + tolerance, color="0.92")
        panel.axhline(target, color="k", lw=0.6)
        for name, values in curves.items():
            panel.plot(block.ell, values[span], ".-", lw=0.8, label=name)
        panel.set(title=str(block.statistic), xlabel=r"$\ell$", ylabel=label)
    if len(curves) > 1:
        axes[-1].legend(fontsize=8)
    return figure


def _bias(summary: Summary) -> Figure:
    bias = summary.residuals.mean(axis=0) / summary.values.std(axis=0, ddof=1)
    return _by_band(summary, {"bias": bias}, 0.0, 0.5, r"(masked $-$ full) / $\sigma$")


def _errors(summary: Summary) -> Figure:
    matrices = {COVARIANCES[0]: summary.disconnected, COVARIANCES[-1]: summary.dataset.covariance}
    curves = {name: summary.values.std(axis=0, ddof=1) / np.sqrt(np.diag(m)) for name, m in matrices.items()}
    return _by_band(summary, curves, 1.0, 0.2, r"$\sigma$: simulated / analytic")


def _correlation(summary: Summary) -> Figure:
    figure, (axes,) = panels(1, width=8.5, height=6.5)
    analytic, simulated = correlation_of(summary.dataset.covariance), np.corrcoef(summary.values.T)
    draw_matrix(axes, np.triu(analytic) + np.tril(simulated, -1), summary.dataset, limit=0.4)
    axes.set_title("Correlation: analytic above the diagonal, simulated below")
    return figure


def _chi2(summary: Summary) -> Figure:
    figure, axes = panels(len(summary.parts), height=2.5)
    for panel, (name, rows), values in zip(axes, summary.parts.items(), summary.chi2.T, strict=True):
        edges = np.linspace(stats.chi2.ppf(1e-4, rows.sum()), stats.chi2.isf(1e-6, rows.sum()), 30)
        for label, chi2 in zip(COVARIANCES, values, strict=True):
            panel.stairs(np.histogram(chi2, edges)[0] / chi2.size / np.diff(edges), edges, label=label)
        panel.plot(edges, stats.chi2.pdf(edges, rows.sum()), "k", lw=1)
        panel.set(title=name, xlabel=r"$\chi^2$", yticks=[])
    axes[0].legend(fontsize=8)
    return figure


def _pulls(summary: Summary) -> Figure:
    figure, axes = panels(len(summary.pulls), height=2.5)
    edges, line = np.linspace(-4, 4, 25), np.linspace(-4, 4, 100)
    for panel, (name, pulls) in zip(axes, summary.pulls.items(), strict=True):
        panel.hist(np.clip(pulls, -4, 4), edges.tolist(), density=True, color="0.75")
        panel.plot(line, stats.norm.pdf(line), "k", lw=1)
        title = rf"{name}: {pulls.mean():+.2f} $\pm$ {pulls.std(ddof=1):.2f}"
        panel.set(title=title, xlabel="(fit $-$ truth) / error", yticks=[])
    return figure


def validation_figures(summary: Summary) -> dict[str, Figure]:
    """The figures by the names of their files; `pulls` only where parameters were fitted."""
    makers = {"bias": _bias, "errors": _errors, "correlation": _correlation, "chi2": _chi2}
    if summary.pulls:
        makers["pulls"] = _pulls
    return {name: make(summary) for name, make in makers.items()}
