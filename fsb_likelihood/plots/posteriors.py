"""GetDist triangles."""

from collections.abc import Mapping, Sequence
from typing import Any

from getdist import plots
from matplotlib import pyplot
from matplotlib.figure import Figure


def triangle_figure(
    distributions: Mapping[str, Any], names: Sequence[str], markers: Mapping[str, float] | None = None
) -> Figure:
    plotter = plots.get_subplot_plotter(subplot_size=2.0 if len(names) > 2 else 3.0)
    plotter.triangle_plot(
        list(distributions.values()), list(names), filled=True, legend_labels=list(distributions), markers=markers
    )
    pyplot.close(plotter.fig)
    return plotter.fig
