"""Cobaya's chains, read through GetDist."""

from collections.abc import Sequence
from pathlib import Path

import getdist
import numpy as np

from ..runtime.errors import InputError, suggestion

BURN_IN = 0.3


def load_chain(root: str) -> getdist.MCSamples:
    """`root` is the `output` of the run."""
    path = Path(root).expanduser().absolute()
    getdist.chains.print_load_details = False
    try:
        return getdist.loadMCSamples(str(path), no_cache=True, settings={"ignore_rows": BURN_IN})
    except (OSError, ValueError, getdist.chains.WeightedSampleError) as error:
        raise InputError(f"{root}: holds no chain that can be read; give the run's `output` ({error})") from error


def check_parameters(samples: getdist.MCSamples, names: Sequence[str], root: str) -> None:
    known = samples.getParamNames().list()
    for name in names:
        if name not in known:
            raise InputError(f"the chain {root} has no parameter {name!r}. {suggestion(name, known)}")


def best_sample(root: str, names: Sequence[str]) -> dict[str, float]:
    """The sample of highest posterior."""
    samples = load_chain(root)
    check_parameters(samples, names, root)
    return {name: float(samples[name][np.argmin(samples.loglikes)]) for name in names}
