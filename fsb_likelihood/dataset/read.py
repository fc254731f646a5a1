"""From a SACC file, ours or another pipeline's, to a dataset. Nothing depends on the order of its rows."""

import contextlib
import io
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sacc

from ..core.fields import CMB_LENSING, GALAXIES, FieldKind
from ..core.statistic import TRANSFER_TEMPLATES, Statistic
from ..readers.nz import read_nz
from ..readers.options import Options
from ..readers.tables import reading
from ..readers.text import file_format
from ..runtime.arrays import FloatArray, IntArray
from ..runtime.errors import InputError, import_extra
from ..runtime.files import PathLike, existing_file
from . import layout
from .blinding import blinding_records
from .foreign import LAYOUT_KEYS, FileLayout, foreign_layout, read_apply_beam, read_nbar
from .join import joined
from .model import Block, Dataset, Tracer
from .parts import Part, split, tracers_of
from .smoothing import smoothed_once

log = logging.getLogger(__name__)

_USE_LABELS = "if it was joined from other files, join them with labels, which keeps the metadata of each"


def load_sacc(name: PathLike) -> sacc.Sacc:
    """FITS or HDF5, gzipped or not."""
    path = existing_file(name)
    kind = file_format(path)
    if kind not in ("fits", "hdf5"):
        raise InputError(f"{path}: is not a SACC file (FITS or HDF5)")
    if kind == "hdf5":
        import_extra("h5py", extra="hdf5", purpose=f"Reading {path}")
    with reading(path), contextlib.redirect_stdout(io.StringIO()):  # sacc prints notes on older layouts
        try:
            return (sacc.Sacc.load_fits if kind == "fits" else sacc.Sacc.load_hdf5)(str(path))
        except (LookupError, RuntimeError) as error:
            raise InputError(f"{path}: is truncated, or is not a SACC file that sacc can read ({error!r})") from error


def _own_layout(part: Part, points: list[sacc.DataPoint], names: list[str], options: Options) -> FileLayout:
    metadata = part.metadata
    nbar = read_nbar(options, names)
    if nbar and any(point.tags.get("noise_cl") or point.tags.get("noise_pair") for point in points):
        raise options.error("nbar", "cannot be given: this file states its shot noise")
    try:
        filters = [metadata[layout.FILTER_KEY.format(each)] for each in range(int(metadata[layout.FILTER_COUNT_KEY]))]
        return FileLayout(
            filters=np.array(filters, dtype=float),
            band_edges=np.array(metadata[layout.BAND_EDGES_KEY], dtype=int),
            pixel_window=np.array(metadata[layout.PIXEL_WINDOW_KEY], dtype=float),
            nbar=nbar,
            noise_subtracted=not nbar,
            n_mocks=int(metadata[layout.MOCK_COUNT_KEY]),
        )
    except KeyError as error:
        raise InputError(f"its metadata lack {error.args[0]}{part.label}; copy all of them, or measure again") from None


def _kind(tracer: Any, types: set[str]) -> FieldKind | None:
    """Whether a tracer is galaxies or CMB lensing: from its quantity, or else from its data types."""
    stated = tracer.quantity not in (None, "generic")
    if hasattr(tracer, "nz"):
        implied = not stated and types & {layout.GALAXY_TYPE, layout.LENSING_TYPE, layout.FSB_TYPE}
        return GALAXIES if tracer.quantity == GALAXIES.sacc_quantity or implied else None
    implied = not stated and types & {layout.LENSING_TYPE}
    return CMB_LENSING if tracer.quantity == CMB_LENSING.sacc_quantity or implied else None


def _tracer(name: str, tracer: Any, file_layout: FileLayout) -> Tracer:
    if hasattr(tracer, "nz"):
        nz = read_nz(Options({"nz": {"file": (tracer.z, tracer.nz), "rows": "points"}}, f"tracer {name}", None))
        return Tracer(
            GALAXIES, nz, file_layout.pixel_window if tracer.metadata.get(layout.PIXELATED_KEY, True) else None
        )
    if not hasattr(tracer, "beam") or np.all(tracer.beam == 1):
        return Tracer(CMB_LENSING)
    if not (np.isfinite(tracer.beam).all() and np.any(tracer.beam) and np.all(np.diff(tracer.ell) > 0)):
        raise InputError(f"tracer {name}: its beam must be finite, not all zero, and given at increasing ell")
    ell = np.asarray(tracer.ell, dtype=float)
    return Tracer(CMB_LENSING, beam=np.interp(np.arange(int(ell.max()) + 1), ell, np.asarray(tracer.beam, dtype=float)))


def _modelled_points(data: sacc.Sacc, tracers: Mapping[str, Any], where: str) -> dict[int, Statistic]:
    """The statistic of each row that has a model."""
    types = defaultdict(set)
    for point in data.data:
        for name in point.tracers:
            types[name].add(point.data_type)
    kinds = {name: _kind(tracers[name], types[name]) for name in types}

    statistics, left_out = {}, Counter[str]()
    for row, point in enumerate(data.data):
        names, is_fsb = tuple(map(str, point.tracers)), point.data_type == layout.FSB_TYPE
        found = {kinds[name] for name in names}
        if not (is_fsb or point.data_type in layout.SPECTRUM_TYPES) or None in found or GALAXIES not in found:
            left_out[point.data_type] += 1
        elif not is_fsb:
            statistics[row] = Statistic(names)
        elif len(names) == 3 and "filter" in point.tags:
            filters = (int(point.tags["filter"]), int(point.tags.get("filter2", point.tags["filter"])))
            statistics[row] = Statistic(names, filters)
        else:
            raise InputError("each FSB point needs three tracers and the tag `filter`")
    if left_out:
        others = sorted(name for name, kind in kinds.items() if kind is None)
        log.warning(
            "%s: left out points that are not modelled, %s; tracers left out: %s.", where, dict(left_out), others
        )
    if not statistics:
        raise InputError("it holds no spectra or FSBs of galaxies")
    return statistics


def _grouped(data: sacc.Sacc, rows: list[int], statistics: Mapping[int, Statistic]) -> dict[Statistic, list[int]]:
    """The modelled ones of `rows`, in the order of the data vector."""
    groups = defaultdict(list)
    for row in rows:
        if row in statistics:
            groups[statistics[row]].append(row)
    order = sorted(groups, key=lambda statistic: (len(statistic.tracers), statistic))
    return {each: sorted(groups[each], key=lambda row: data.data[row].tags["ell"]) for each in order}


def _window_matrix(window: Any) -> FloatArray:
    """Weights (n_band, n_ell) on every multipole from zero."""
    if not isinstance(window, sacc.BandpowerWindow):
        raise InputError(f"it has windows of the kind {type(window).__name__}; only bandpower windows are understood")
    ell = np.asarray(window.values, dtype=float)
    if np.any(ell % 1) or ell.min() < 0:
        raise InputError("its bandpower windows are not given at whole multipoles")
    matrix = np.zeros((window.weight.shape[1], int(ell.max()) + 1))
    matrix[:, ell.astype(int)] = window.weight.T
    return matrix


def _windows(
    tags: list[Mapping[str, Any]], ell: FloatArray, edges: IntArray | None, known: dict
) -> tuple[FloatArray, IntArray]:
    """A matrix of windows, shared through `known` where possible, and each point's row in it."""
    if any("window" not in each for each in tags):
        if edges is None:
            raise InputError("it has points without bandpower windows")
        multipoles = np.arange(edges[-1])
        tophats = ((multipoles >= edges[:-1, None]) & (multipoles < edges[1:, None])) / np.diff(edges)[:, None]
        return known.setdefault(None, tophats), np.searchsorted(edges, ell, side="right") - 1
    for each in tags:
        if id(each["window"]) not in known:
            known[id(each["window"])] = _window_matrix(each["window"])
    matrices, bands = (
        [known[id(each["window"])] for each in tags],
        np.array([int(each["window_ind"]) for each in tags]),
    )
    if all(matrix is matrices[0] for matrix in matrices):
        return matrices[0], bands
    width = max(matrix.shape[1] for matrix in matrices)
    rows = [np.pad(matrix[band], (0, width - matrix.shape[1])) for matrix, band in zip(matrices, bands, strict=True)]
    return np.array(rows), np.arange(len(tags))


def _poisson(statistic: Statistic, tags: Mapping[str, Any], file_layout: FileLayout) -> tuple[float, float] | None:
    if pair := tags.get("noise_pair") or tags.get("noise_cl"):
        return float(pair), float(tags.get("noise_triple", 0.0))
    name = max(statistic.tracers, key=statistic.tracers.count)
    if statistic.tracers.count(name) < 2:
        return None
    if name in file_layout.nbar:
        return 1 / file_layout.nbar[name], 1 / file_layout.nbar[name] ** 2
    if not file_layout.noise_subtracted:
        raise InputError(
            f"the shot noise of {name} is in the data, but its density is not; set layout: {{nbar: {{{name}: ...}}}}"
        )
    return None


def _block(statistic: Statistic, tags: list[Mapping[str, Any]], file_layout: FileLayout, known: dict) -> Block:
    if not all(0 <= number < len(file_layout.filters) for number in statistic.filters):
        raise InputError(f"it has {statistic}, but only {len(file_layout.filters)} filters, counted from 0")
    ell, edges = np.array([each["ell"] for each in tags], dtype=float), file_layout.band_edges
    windows, bands = _windows(tags, ell, edges, known)
    if edges is None:
        core = windows[bands] >= windows[bands].max(axis=1, keepdims=True) / 2
        limits = np.column_stack([core.argmax(axis=1), core.shape[1] - 1 - core[:, ::-1].argmax(axis=1)])
    elif ell.min() < edges[0] or ell.max() >= edges[-1]:
        raise InputError(f"{statistic} has points outside its bands, {edges[0]} <= ell < {edges[-1]}; {_USE_LABELS}")
    else:
        above = np.searchsorted(edges, ell, side="right")
        limits = np.column_stack([edges[above - 1], edges[above] - 1])
    if len({(each.get("noise_cl"), each.get("noise_pair")) for each in tags}) > 1:
        raise InputError(f"the points of {statistic} differ in their shot noise; give each survey its own tracers")
    transfer = None
    if layout.TRANSFER_TAG.format(TRANSFER_TEMPLATES[0]) in tags[0]:
        transfer = np.array([[each[layout.TRANSFER_TAG.format(name)] for each in tags] for name in TRANSFER_TEMPLATES])
    return Block(statistic, ell, limits, windows, bands, _poisson(statistic, tags[0], file_layout), transfer)


def _check_one_measurement(blocks: tuple[Block, ...]) -> None:
    """The windows of one measurement all have the length that its resolution gives them."""
    if len({block.windows.shape[1] for block in blocks}) > 1:
        raise InputError(f"its windows are of several resolutions, but it has the pixel window of one; {_USE_LABELS}")


def _part_dataset(
    data: sacc.Sacc,
    part: Part,
    groups: Mapping[Statistic, list[int]],
    stored: Mapping[str, Any],
    covariance: FloatArray,
    options: Options,
) -> Dataset:
    """`stored` are the file's tracers, and `covariance` is the whole file's."""
    rows = np.concatenate(list(groups.values()))
    points = [data.data[row] for row in rows]
    names = sorted({name for statistic in groups for name in statistic.tracers})
    if part.ours:
        file_layout = _own_layout(part, points, names, options)
    else:
        windowless = np.array([point.tags["ell"] for point in points if "window" not in point.tags])
        has_fsb = any(statistic.filters for statistic in groups)
        file_layout = foreign_layout(part.metadata, names, windowless, has_fsb, options)

    known: dict = {}
    blocks = tuple(_block(each, [data.data[row].tags for row in groups[each]], file_layout, known) for each in groups)
    tracers = {name: _tracer(name, stored[name], file_layout) for name in names}
    if part.ours:
        _check_one_measurement(blocks)
    else:
        by_xcell = [name for name in names if layout.XCELL_NOISE_KEY in getattr(stored[name], "beam_extra", ())]
        tracers = smoothed_once(tracers, blocks, read_apply_beam(options, names), by_xcell)
    return Dataset(
        tracers=tracers,
        filters=file_layout.filters,
        blocks=blocks,
        values=np.array([point.value for point in points], dtype=float),
        covariance=covariance[np.ix_(rows, rows)],
        rows=rows,
        n_mocks=file_layout.n_mocks,
        noise_subtracted=file_layout.noise_subtracted,
    )


def _check_layout(options: Options, parts: list[Part], names: list[str]) -> None:
    for part in parts:
        if part.ours and (version := int(part.metadata[layout.VERSION_KEY])) > layout.FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, but this release reads up to {layout.FORMAT_VERSION}; "
                "upgrade fsb_likelihood"
            )
    for key in LAYOUT_KEYS:
        if key != "nbar" and key in options and all(part.ours for part in parts):
            raise options.error(key, "is for other pipelines' files; this file states its own")
    for key in ("nbar", "apply_beam"):
        if isinstance(options.get(key, None), Mapping):
            options.section(key, names)


def _dataset(data: sacc.Sacc, where: str, options: Options) -> Dataset:
    stored = tracers_of(data)
    parts = split(data, stored)
    _check_layout(options, parts, [*data.tracers, *stored])
    if not data.has_covariance():
        raise InputError("it has no covariance")
    statistics, covariance = _modelled_points(data, stored, where), np.asarray(data.covariance.dense, dtype=float)
    datasets = [
        _part_dataset(data, part, groups, stored, covariance, options)
        for part in parts
        if (groups := _grouped(data, part.rows, statistics))
    ]
    blinded = {name for record in blinding_records(data.metadata) for name in record["widths"]}
    dataset = replace(joined(datasets, covariance), blinded=tuple(sorted(blinded)))
    if blinded:
        log.warning("%s is BLINDED: a fit to it is off by a hidden amount in %s.", where, ", ".join(dataset.blinded))
    if copies := [name for name in dataset.samples if name not in data.tracers]:
        log.warning(
            "%s: %s share an n(z), but each has its own parameters; to tie them, define one by the other in params.",
            where, ", ".join(copies),
        )  # fmt: skip
    return dataset


def from_sacc(data: sacc.Sacc, where: str | Path = "the SACC data", hints: Mapping[str, Any] | None = None) -> Dataset:
    """`hints` is the likelihood's option `layout`."""
    try:
        return _dataset(data, str(where), Options(hints or {}, "layout", LAYOUT_KEYS))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
