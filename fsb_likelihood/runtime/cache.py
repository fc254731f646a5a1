"""Costly arrays kept on disk between runs."""

import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .arrays import FloatArray
from .errors import InputError
from .files import atomic_path, check_output

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    if folder := os.environ.get("FSB_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "fsb_likelihood"


def cached_array(name: str, compute: Callable[[], FloatArray]) -> FloatArray:
    """Read `name` from the cache, or compute and store it. Atomic writes let processes share the cache."""
    path = cache_folder() / f"{name}.npz"
    if path.is_file():
        try:
            with path.open("rb") as stream:
                return np.load(stream, allow_pickle=False)["array"]  # the zip checksum catches damage
        except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
            log.warning("The cache file %s is damaged (%s); rebuilding it.", path, error)
    array = compute()
    try:
        check_output(path, overwrite=True)
        with atomic_path(path) as partial:
            np.savez(partial, array=array)
    except InputError as error:
        log.warning("Not cached: %s. Set FSB_CACHE to a folder that can be written.", error)
    return array
