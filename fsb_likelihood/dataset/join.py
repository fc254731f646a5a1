"""The datasets of a joined file's parts, as one."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from .model import Dataset, Tracer

log = logging.getLogger(__name__)

_APART = "fit the files that it was joined from as two likelihoods"


def _joined_filters(datasets: list[Dataset]) -> tuple[FloatArray, list[int]]:
    """One table, and the row at which each dataset's filters start in it. Equal tables are shared."""
    width = max(dataset.filters.shape[-1] for dataset in datasets)
    tables: dict[bytes, tuple[int, FloatArray]] = {}
    starts = []
    for dataset in datasets:
        table = np.zeros((len(dataset.filters), width))
        if table.size:
            table[:, : dataset.filters.shape[1]] = dataset.filters
        count = sum(len(each) for _, each in tables.values())
        starts.append(tables.setdefault(table.tobytes(), (count, table))[0])
    return np.vstack([table for _, table in tables.values()]), starts


def _joined_tracers(datasets: list[Dataset]) -> dict[str, Tracer]:
    tracers: dict[str, Tracer] = {}
    for name, tracer in (item for dataset in datasets for item in dataset.tracers.items()):
        if not np.array_equal(tracers.setdefault(name, tracer).beam, tracer.beam):  # type: ignore[arg-type]
            raise InputError(
                f"{name} has another beam or pixel window in each of its parts; give it a name of its own in each"
            )
    return dict(sorted(tracers.items()))


def _joined_noise(datasets: list[Dataset]) -> bool:
    """Whether the shot noise is subtracted, in the parts to which that matters."""
    noisy = [each for each in datasets if any(block.poisson and not block.statistic.filters for block in each.blocks)]
    if len({each.noise_subtracted for each in noisy}) > 1:
        raise InputError(f"the shot noise is subtracted in some of its parts and not in others; {_APART}")
    return all(each.noise_subtracted for each in noisy)


def _joined_mocks(datasets: list[Dataset]) -> int:
    fewest = min((each.n_mocks for each in datasets if each.n_mocks), default=0)
    if fewest:
        log.warning(
            "A joined file is treated as if its whole covariance came from %d mocks, which widens the errors more than "
            "its parts need; to avoid that, %s.",
            fewest, _APART,
        )  # fmt: skip
    return fewest


def joined(datasets: list[Dataset], covariance: FloatArray) -> Dataset:
    """The datasets of a file's parts as one. `covariance` is that of the whole file."""
    if len(datasets) == 1:
        return datasets[0]
    filters, starts = _joined_filters(datasets)
    triples = Counter(names for each in datasets for names in {block.statistic.tracers for block in each.blocks})
    if repeated := [names for names, count in triples.items() if count > 1]:
        raise InputError(f"{' x '.join(repeated[0])} is in more than one of its parts; give each part its own tracers")
    members = []
    for dataset, start in zip(datasets, starts, strict=True):
        for block, span in dataset.spans():
            statistic = replace(block.statistic, filters=tuple(start + each for each in block.statistic.filters))
            members.append((replace(block, statistic=statistic), dataset.values[span], dataset.rows[span]))
    members.sort(key=lambda member: (len(member[0].statistic.tracers), member[0].statistic))
    blocks, values, rows = zip(*members, strict=True)
    kept = np.concatenate(rows)
    return Dataset(
        tracers=_joined_tracers(datasets),
        filters=filters,
        blocks=blocks,
        values=np.concatenate(values),
        covariance=covariance[np.ix_(kept, kept)],
        rows=kept,
        n_mocks=_joined_mocks(datasets),
        noise_subtracted=_joined_noise(datasets),
    )
