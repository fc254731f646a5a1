"""The pictures of a validation report."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ..core.gaussian import correlation_of
from ..likelihood.cuts import KIND_LABELS
from ..plots.canvas import draw_matrix, panels
from ..runtime.arrays import FloatArray
from .checks import omissions
from .run_fit import RunTest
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
    bias = summary.residuals.mean(axis=0) / summary.scatter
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


def _histograms(pulls: dict[str, FloatArray], label: str) -> Figure:
    figure, axes = panels(len(pulls), height=2.5)
    edges, line = np.linspace(-4, 4, 25), np.linspace(-4, 4, 100)
    for panel, (name, values) in zip(axes, pulls.items(), strict=True):
        panel.hist(np.clip(values, -4, 4), edges.tolist(), density=True, color="0.75")
        panel.plot(line, stats.norm.pdf(line), "k", lw=1)
        panel.set(title=rf"{name}: {values.mean():+.2f} $\pm$ {values.std(ddof=1):.2f}", xlabel=label, yticks=[])
    return figure


def _pulls(summary: Summary) -> Figure:
    return _histograms(summary.pulls, "(fit $-$ truth) / error")


def _amplitudes(summary: Summary) -> Figure:
    pulls = {f"Amplitude of {name}": shifts / errors for name, (shifts, errors) in summary.amplitudes.items()}
    return _histograms(pulls, "(mock $-$ mean) / error")


def kmax_figure(test: RunTest) -> Figure:
    """Each parameter's posterior as one kind's kmax moves. A ring marks the run's own cuts."""
    own = test.fits[0]
    figure, axes = panels(len(own.mean), height=2.8)
    for panel, name in zip(axes, own.mean, strict=True):
        panel.axhline(test.truth[name], color="k", lw=0.8)
        for place, kind in enumerate(own.kmax):
            fits = [fit for fit in test.fits if fit.varied in ("", kind) and name in fit.mean]
            points = sorted((fit.kmax[kind] + 0.002 * place, fit.mean[name], fit.error[name]) for fit in fits)
            kmax, means, errors = np.transpose(points)
            panel.errorbar(kmax, means, errors, fmt=".-", lw=0.9, color=f"C{place}", label=KIND_LABELS[kind])
            panel.plot(own.kmax[kind] + 0.002 * place, own.mean[name], "o", ms=9, mfc="none", color=f"C{place}")
        panel.set(title=name, xlabel=r"$k_\mathrm{max}$ (1/Mpc)")
    axes[0].legend(title="kmax of", fontsize=8, title_fontsize=8)
    return figure


def validation_figures(summary: Summary) -> dict[str, Figure]:
    """The figures by the names of their files, for what the ensemble can test."""
    makers = {} if "mask bias" in omissions(summary) else {"bias": _bias}
    if "covariance" not in omissions(summary):
        makers |= {"errors": _errors, "correlation": _correlation, "chi2": _chi2, "amplitudes": _amplitudes}
        makers |= {"pulls": _pulls} if summary.pulls else {}
    return {name: make(summary) for name, make in makers.items()}
