"""An ensemble of measured mocks on disk: a description, and one file for each realisation."""

import json
import logging
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError
from ..runtime.files import atomic_path, check_output, write_text

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_DESCRIPTION = "ensemble.json"
_PATTERN = "mock_*.npz"
FILE_PATTERNS = (_DESCRIPTION, _PATTERN)


@dataclass(frozen=True)
class Realisation:
    values: FloatArray  # the data vector
    plain: FloatArray  # the same without any linear term
    spectra: FloatArray  # (n_leg, n_leg, n_ell), masked: what the covariance is made from
    signal: FloatArray  # (n_point,): the windows applied to the full sky's spectra, without shot noise
    # This and `signal` are empty for a user's own mocks, which have no full sky.
    signal_spectra: FloatArray  # (n_field, n_field, n_ell) of the full sky, without shot noise


@dataclass(frozen=True)
class Ensemble:
    folder: Path

    def path(self, index: int) -> Path:
        return self.folder / _PATTERN.replace("*", f"{index:06d}")

    def exists(self) -> bool:
        return (self.folder / _DESCRIPTION).is_file()

    def description(self) -> dict[str, Any]:
        if not self.exists():
            raise InputError(f"{self.folder}: holds no ensemble; make one with fsb simulate")
        try:
            description = json.loads((self.folder / _DESCRIPTION).read_text(encoding="utf-8"))
            version = int(description["format_version"])
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{self.folder / _DESCRIPTION}: is damaged ({error})") from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.folder}: has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}; upgrade fsb_likelihood"
            )
        return description

    def prepare(self, description: dict[str, Any], *, overwrite: bool) -> None:
        """Begin an ensemble, or check that the one there was made in the same way. Only its `labels` may change."""
        description = {"format_version": FORMAT_VERSION, **description}
        check_output(self.folder / _DESCRIPTION, overwrite=True)
        if overwrite:
            for path in self.folder.glob(_PATTERN):
                path.unlink()
        elif self.exists() or self.indices():
            stored = self.description()
            if changed := [key for key, value in description.items() if stored.get(key) != value and key != "labels"]:
                raise InputError(
                    f"{self.folder}: holds an ensemble with another {', '.join(changed)}; "
                    "choose another output, or pass --force (overwrite=True in Python) to replace it"
                )
        write_text(self.folder / _DESCRIPTION, json.dumps(description, indent=2) + "\n")

    def indices(self) -> list[int]:
        numbers = (path.stem.split("_", 1)[1] for path in self.folder.glob(_PATTERN))
        return sorted(int(number) for number in numbers if number.isdigit())

    def save(self, index: int, realisation: Realisation) -> None:
        with atomic_path(self.path(index)) as partial:
            np.savez(partial, **asdict(realisation))

    def load(self, index: int) -> Realisation:
        try:
            with self.path(index).open("rb") as stream:
                return Realisation(**np.load(stream, allow_pickle=False))
        except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path(index)}: is damaged ({error}); delete it and run fsb simulate again"
            ) from error

    def vectors(self) -> FloatArray:
        """All the data vectors, with shape (n_mock, n_point)."""
        return np.array([self.load(index).values for index in self.indices()])
