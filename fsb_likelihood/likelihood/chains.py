"""Cobaya's output, read as its sampler means it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import getdist
import numpy as np
from getdist.cobaya_interface import get_sampler_type, yaml_file_or_dict

from ..runtime.errors import InputError, suggestion
from ..runtime.quiet import quiet

BURN_IN = 0.3
_WITHOUT_BURN_IN = ("nested", "uncorrelated", "evaluate")


def beside(root: str, ending: str) -> Path:
    """A file of the run whose `output` is `root`. If that names a folder, Cobaya's files in it have no prefix."""
    return Path(root + ending if root.endswith("/") else f"{root}.{ending}").expanduser()


def _stored_info(root: str) -> dict[str, Any]:
    """After `post`, only the input file tells of the sampler and of the rows that were skipped."""
    paths = [beside(root, f"{kind}.yaml") for kind in ("input", "updated")]
    return {key: block for path in paths if path.is_file() for key, block in yaml_file_or_dict(str(path)).items()}


def sampler_type(root: str) -> str:
    """Such as mcmc, nested or evaluate."""
    name, options = next(iter((_stored_info(root).get("sampler") or {"mcmc": None}).items()))
    return name if name == "evaluate" else str(get_sampler_type({"sampler": {name: options or {}}}))


def burn_in(root: str) -> float:
    """The share of first rows to drop: none of nested samples, or of a chain whose `post` has skipped them."""
    skipped = (_stored_info(root).get("post") or {}).get("skip")
    return 0.0 if skipped or sampler_type(root) in _WITHOUT_BURN_IN else BURN_IN


def load_chain(root: str) -> getdist.MCSamples:
    """Samples of the posterior. `root` is the `output` of the run. A tempered chain is cooled."""
    if sampler_type(root) == "evaluate":
        raise InputError(f"{root}: the sampler evaluate gives no samples of the posterior; run mcmc")
    path = str(Path(root).expanduser().absolute()) + "/" * root.endswith("/")
    getdist.chains.print_load_details = False
    try:
        with quiet():  # GetDist takes the repeats of a Markov chain's rows for outlying weights
            samples = getdist.loadMCSamples(path, no_cache=True, settings={"ignore_rows": burn_in(root)})
    except (OSError, ValueError, getdist.chains.WeightedSampleError) as error:
        raise InputError(f"{root}: holds no chain that can be read; give the run's `output` ({error})") from error
    except UnboundLocalError as error:
        raise InputError(
            f"{root}: GetDist cannot read a prior without min, max, loc or scale. Add `loc: 0` to each such prior, "
            "such as a loguniform one, in the chain's .updated.yaml"
        ) from error
    if samples.properties.float("temperature", 1) != 1:
        samples.cool()
    return samples


def check_parameters(known: Sequence[str], names: Sequence[str], root: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"the chain {root} has no parameter {name!r}. {suggestion(name, known)}")


def _best_row(path: Path) -> dict[str, float]:
    """Of one of Cobaya's tables, whose first line names its columns."""
    try:
        with path.open(encoding="utf-8") as stream:
            names, rows = stream.readline().lstrip("#").split(), np.loadtxt(stream, ndmin=2)
        return dict(zip(names, rows[np.argmin(rows[:, names.index("minuslogpost")])].tolist(), strict=True))
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path}: is not a table of Cobaya's ({error})") from error


def best_sample(root: str, names: Sequence[str]) -> dict[str, float]:
    """The point of highest posterior: that of `minimize` if it has run, or else the best of the samples."""
    minima = [path for ending in ("minimum.txt", "bestfit.txt") if (path := beside(root, ending)).is_file()]
    if minima or sampler_type(root) == "evaluate":
        best = _best_row(minima[0] if minima else beside(root, "1.txt"))
    else:
        samples = load_chain(root)
        best = dict(zip(samples.getParamNames().list(), samples.samples[np.argmin(samples.loglikes)], strict=True))
    check_parameters(list(best), names, root)
    return {name: float(best[name]) for name in names}
