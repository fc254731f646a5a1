"""The files that a SACC file was joined from. Each has its own filters, bands and pixel window.

With `labels`, `sacc.concatenate_data_sets` appends "_<label>" to each tracer's name and to each point's tag `label`,
and "<label>" to each key of the metadata. Tracers may have been renamed since, and a joined file may be joined again.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sacc

from ..runtime.errors import InputError
from . import layout

_TXPIPE_KEYS = tuple(map(layout.TXPIPE_KEY.format, ("nside", "nfilters")))
_OWN_TAGS = ("noise_cl", "noise_pair")


@dataclass(frozen=True)
class Part:
    label: str  # what its metadata keys end in
    ours: bool  # written by this package
    metadata: Mapping[str, Any]  # under the keys that it had before the join
    rows: list[int]


def _labels(metadata: Mapping[str, Any], keys: Collection[str]) -> set[str]:
    return {name.removeprefix(key) for name in metadata for key in keys if name.startswith(key)}


def _label_in(text: str, labels: Collection[str]) -> str | None:
    """The one of `labels` that some consecutive words of `text`, between underscores, spell; the last and longest."""
    words = text.split("_")
    for stop in range(len(words), 0, -1):
        for start in range(stop):
            spelt = "".join(words[start:stop])
            if found := [label for label in labels if label and label.replace("_", "") == spelt]:
                return min(found, key=lambda label: label not in text)
    return None


def _own_label(tag: str, names: tuple[str, ...], labels: set[str]) -> str:
    if not labels:
        raise InputError("it has lost its data or its metadata; is it truncated?")
    if labels == {""} or (len(labels) == 1 and not tag):
        return next(iter(labels))
    if tag:
        found = {_label_in(tag, labels) or ""}
    else:
        found = {_label_in(name.partition("_")[2], labels) or "" for name in names}
    if len(found) > 1 or not found <= labels:
        raise InputError(
            f"it was joined from files labelled {sorted(labels)}, but the points of {' x '.join(names)} belong to "
            "none of them; join the files again, with their metadata, and keep the tag `label`"
        )
    return found.pop()


def tracers_of(data: sacc.Sacc) -> dict[str, Any]:
    """The tracer that each name in the points stands for. A join with `same_tracers` labels only the points."""
    tracers = {}
    for name, tag in {(str(name), str(point.get_tag("label", ""))) for point in data.data for name in point.tracers}:
        cuts = [place for place in range(len(name) - 2, 0, -1) if name[place] == "_"]
        stems = [name[:place] for place in cuts if name[place:] in f"_{tag}"]
        if found := [each for each in (name, *stems) if each in data.tracers]:
            tracers[name] = data.tracers[found[0]]
    if missing := sorted({str(name) for point in data.data for name in point.tracers} - set(tracers)):
        raise InputError(f"its points name the tracers {missing}, which it does not hold; is it truncated?")
    return tracers


def split(data: sacc.Sacc, tracers: Mapping[str, Any]) -> list[Part]:
    """The parts of a file, whose points have these `tracers`. One that was never joined is one part."""
    if not data.data:
        raise InputError("it has lost its data or its metadata; is it truncated?")
    own_labels, other_labels = _labels(data.metadata, [layout.VERSION_KEY]), _labels(data.metadata, _TXPIPE_KEYS)
    groups = defaultdict(list)
    for row, point in enumerate(data.data):
        marked = any(layout.PIXELATED_KEY in tracers[name].metadata for name in point.tracers)
        ours = marked or (bool(own_labels) and any(tag in point.tags for tag in _OWN_TAGS))
        groups[ours, str(point.get_tag("label", "")), tuple(map(str, point.tracers))].append(row)
    all_ours = "" in own_labels and not any(ours for ours, _, _ in groups)  # rebuilt by hand, with our metadata

    rows: dict[tuple[bool, str], list[int]] = defaultdict(list)
    for (ours, tag, names), members in groups.items():
        if ours or all_ours:
            rows[True, _own_label(tag, names, own_labels)] += members
        else:
            rows[False, _label_in(tag, other_labels) or ""] += members
    return [
        Part(label, ours, _unlabelled(data.metadata, label), sorted(rows[ours, label])) for ours, label in sorted(rows)
    ]


def _unlabelled(metadata: Mapping[str, Any], label: str) -> dict[str, Any]:
    return {key.removesuffix(label): value for key, value in metadata.items() if key.endswith(label)}
