"""What other pipelines leave out of their files, rebuilt from their metadata or from options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.pixel_window import pixel_window
from ..readers.options import Options
from ..runtime.arrays import FloatArray, IntArray
from ..runtime.errors import InputError

LAYOUT_KEYS = ("nside", "nfilters", "filter_edges", "band_width", "nbar", "noise_subtracted")
_ARCMIN2_PER_STERADIAN = (180 * 60 / np.pi) ** 2


@dataclass(frozen=True)
class FileLayout:
    """What a file says, or is taken to say, beyond its data points."""

    filters: FloatArray
    band_edges: IntArray | None
    pixel_window: FloatArray | None
    nbar: Mapping[str, float]  # per steradian
    noise_subtracted: bool = True
    n_mocks: int = 0


def read_nbar(options: Options, names: list[str]) -> dict[str, float]:
    section = options.section("nbar", names, {})
    return {name: section.positive(name) for name in section.values}


def _setting(metadata: Mapping[str, Any], options: Options, key: str, needed: bool) -> Any:
    """A whole number from the options, or else from TXPipe's provenance, where it is stored as text."""
    stored = str(metadata.get(f"provenance/config/{key}", "")).strip()
    value = options.integer(key, int(stored) if stored.isdigit() and int(stored) else None, minimum=1)
    if value is None and needed:
        raise InputError(
            f"the file has FSB points but no filters, and no {key} to rebuild them from; set layout: {{{key}: ...}}"
        )
    return value


def _linear_edges(ell: FloatArray, options: Options) -> IntArray | None:
    """Bands of equal width from ell = 2, if those have the centres `ell`."""
    steps = np.diff(np.unique(ell))
    width = options.integer("band_width", round(steps.min() if steps.size else 2 * ell[0] - 3), minimum=1)
    band = (ell - 1.5) / max(width, 1) - 0.5
    return (
        2 + width * np.arange(round(band.max()) + 2) if width and np.allclose(band, band.round(), atol=1e-3) else None
    )


def foreign_layout(
    metadata: Mapping[str, Any], names: list[str], windowless_ell: FloatArray, has_fsb: bool, options: Options
) -> FileLayout:
    txpipe = has_fsb or "provenance/config/nfilters" in metadata
    nside = _setting(metadata, options, "nside", has_fsb) if txpipe or "nside" in options else 0
    filters = np.zeros((0, 0))
    if has_fsb:
        if "filter_edges" in options:
            edges = options.numbers("filter_edges", minimum=0, whole=True)
        else:
            count = _setting(metadata, options, "nfilters", True)
            edges = 2 + (3 * nside - 3) // count * np.arange(count + 1)
        if edges.size < 2 or np.any(np.diff(edges) <= 0):
            raise options.error("filter_edges", "must increase")
        ell = np.arange(edges[-1])
        filters = ((ell >= edges[:-1, None]) & (ell < edges[1:, None])).astype(float)

    band_edges = (
        _linear_edges(windowless_ell, options) if windowless_ell.size and (txpipe or "band_width" in options) else None
    )
    if windowless_ell.size and band_edges is None:
        raise InputError(
            "the file has points without bandpower windows; if its bands are of equal width from ell = 2, "
            "set layout: {band_width: ...} to that width"
        )
    densities = {
        name: metadata.get(name.replace("lens_", "lens_density_")) for name in names if name.startswith("lens_")
    }
    nbar = {name: float(value) * _ARCMIN2_PER_STERADIAN for name, value in densities.items() if value and txpipe}
    return FileLayout(
        filters=filters,
        band_edges=band_edges,
        pixel_window=pixel_window(nside, 3 * nside - 1) if nside else None,
        nbar=nbar | read_nbar(options, names),
        noise_subtracted=options.flag("noise_subtracted", not txpipe),
    )
