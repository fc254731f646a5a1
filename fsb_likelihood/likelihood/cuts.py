"""Which points of a dataset are fitted."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from ..core.redshifts import Histogram
from ..core.statistic import Statistic, filter_range
from ..dataset.model import Block, Dataset
from ..readers.options import Options
from ..runtime.arrays import BoolArray
from ..runtime.errors import InputError, suggestion
from ..theory.projection.fiducial import multipole_of

log = logging.getLogger(__name__)

KIND_LABELS = {"cl": "C_ell", "fsb": "FSB"}
KINDS = tuple(KIND_LABELS)
_CUT_KEYS = ("tracers", "statistic", "use", "ell_min", "ell_max", "kmax")


def _applies(cut: Options, statistic: Statistic) -> bool:
    """One name stands for every statistic that has it, and a list for exactly those tracers."""
    tracers = cut.get("tracers", None)
    if isinstance(tracers, str):
        named = tracers in statistic.tracers
    else:
        named = tracers is None or sorted(map(str, cut.items("tracers"))) == sorted(statistic.tracers)
    return named and cut.choice("statistic", KINDS, statistic.kind) == statistic.kind


def _read_cuts(dataset: Dataset, options: Options) -> list[Options]:
    cuts = [
        Options(entry, f"cuts, entry {number}", _CUT_KEYS)
        for number, entry in enumerate(options.items("cuts", []), start=1)
    ]
    for cut in cuts:
        if not any(_applies(cut, block.statistic) for block in dataset.blocks):
            raise InputError(
                f"{cut.where}: matches no statistic of the file, whose tracers are {list(dataset.tracers)}"
            )
    return cuts


def _kept(dataset: Dataset, block: Block, limits: Options, samples: Mapping[str, Histogram]) -> BoolArray:
    lowest, highest = limits.number("ell_min", 0, minimum=0), limits.number("ell_max", math.inf, minimum=0)
    if kmax := limits.positive("kmax", None):
        galaxies = [samples[name] for name in block.statistic.tracers if name in samples]
        highest = min(highest, *(multipole_of(kmax, sample) for sample in galaxies))
    ranges = [filter_range(dataset.filters[number]) for number in block.statistic.filters]
    usable = limits.flag("use", True) and all(lowest <= start and stop - 1 <= highest for start, stop in ranges)
    return usable & (block.limits[:, 0] >= lowest) & (block.limits[:, 1] <= highest)


def kept_points(dataset: Dataset, options: Options) -> BoolArray:
    """Apply `use` and the scale cuts; each entry of `cuts` overrides them, and earlier entries."""
    use = [options.get("use")] if isinstance(options.get("use"), str) else options.items("use")
    for kind in use:
        if kind not in KINDS:
            raise options.error("use", f"cannot hold {kind!r}. {suggestion(kind, KINDS)}")
    cuts, samples, parts = _read_cuts(dataset, options), dataset.samples, []
    for block in dataset.blocks:
        kind = block.statistic.kind
        limits = {key: options.number(key, None, minimum=0) for key in ("ell_min", "ell_max")}
        limits |= {"use": kind in use, "kmax": options.positive(f"kmax_{kind}", None)}
        for cut in cuts:
            limits |= cut.values if _applies(cut, block.statistic) else {}
        parts.append(_kept(dataset, block, Options(limits, "cuts", None), samples))

    keep = np.concatenate(parts)
    if not keep.any():
        raise InputError("no data point is left: loosen use, ell_min, ell_max, kmax_cl, kmax_fsb or cuts")
    for kind in use:
        if not keep[dataset.is_kind(kind)].any():
            cause = "the cuts leave none" if dataset.is_kind(kind).any() else "the file has none"
            log.warning("`use` asks for %s points, but %s.", kind, cause)
    return keep


def report_selection(dataset: Dataset, keep: BoolArray) -> None:
    """Log what is kept, and warn of an FSB whose Poisson terms cannot be modelled."""
    for block, span in dataset.spans():
        limits = block.limits[keep[span]]
        reach = f", ell {limits.min()} to {limits.max()}" if limits.size else ""
        log.info("%s: kept %d of %d points%s.", block.statistic, len(limits), block.ell.size, reach)
    log.info("Kept %d of %d points in all.", keep.sum(), keep.size)

    kept = dataset.select(keep)
    for name in kept.samples:
        if any(b.poisson is None and b.statistic.filters and b.statistic.tracers.count(name) > 1 for b in kept.blocks):
            log.warning("%s: its FSB has no Poisson terms, as the file has no nbar; see `layout`.", name)
