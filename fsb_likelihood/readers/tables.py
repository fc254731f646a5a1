"""Tables of numbers from text, FITS, numpy files or memory."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, suggestion
from .delimited import MISSING, read_delimited
from .text import file_format


@dataclass(frozen=True)
class Table:
    origin: str
    columns: list[np.ndarray]  # of numbers, or of text still to be converted
    names: list[str] | None = None
    lines: Sequence[int] = ()  # of each row of a text file
    decimal_comma: bool = False

    def find(self, *candidates: str) -> int | None:
        """The first candidate that names a column, ignoring case and punctuation."""
        names = [_plain(name) for name in self.names or []]
        return next((names.index(_plain(each)) for each in candidates if _plain(each) in names), None)

    def index(self, column: Any) -> int:
        """The place of a column given by name or by number from 0."""
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            if not 0 <= column < len(self.columns):
                raise InputError(f"{self.origin}: no column {column}; they run from 0 to {len(self.columns) - 1}")
            return int(column)
        if self.names is None:
            raise InputError(f"{self.origin}: has no header, so give column {column!r} by its number from 0")
        found = self.names.index(column) if column in self.names else self.find(str(column))
        if found is None:
            raise InputError(f"{self.origin}: no column {column!r}. {suggestion(column, self.names)}")
        return found

    def numbers(self, column: Any) -> FloatArray:
        """A column as floats, with NaN for missing entries."""
        values = self.columns[self.index(column)]
        if values.dtype.kind in "biuf":
            return np.ma.filled(values.astype(float), np.nan).ravel()
        return np.array([self._number(str(text), row) for row, text in enumerate(values)])

    def _number(self, text: str, row: int) -> float:
        if text.lower() in MISSING:
            return np.nan
        try:
            return float((text.replace(",", ".") if self.decimal_comma else text).lower().replace("d", "e"))
        except ValueError:
            place = f"line {self.lines[row]}" if self.lines else f"row {row}"
            raise InputError(f"{self.origin}, {place}: {text!r} is not a plain number such as 1234.5") from None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a binary reader's complaints about a damaged file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated|Error validating header")
            yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, Warning) as error:
        raise InputError(f"{path}: cannot be read; it is truncated, damaged or not numeric ({error})") from error


def first_fits_table(hdus: fits.HDUList, path: Path) -> fits.BinTableHDU:
    for hdu in hdus:
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            return hdu
    raise InputError(f"{path}: holds no table; the file is an image, or is truncated")


def _from_memory(content: Any, origin: str) -> Table:
    if isinstance(content, Mapping):
        return Table(origin, [np.asanyarray(column) for column in content.values()], list(map(str, content)))
    if names := getattr(getattr(content, "dtype", None), "names", None):
        return Table(origin, [np.asanyarray(content[name]) for name in names], list(names))
    if isinstance(content, list | tuple) and all(np.ndim(column) == 1 for column in content):
        return Table(origin, [np.asanyarray(column) for column in content])
    array = np.asanyarray(content)
    if array.ndim != 2:
        raise InputError(f"{origin}: expected columns of numbers, not an array of shape {array.shape}")
    return Table(origin, list(array.T if array.shape[0] >= array.shape[1] else array))


def read_table(source: Any, where: str) -> Table:
    """A table from a path, a mapping or sequence of columns, or an array whose longer axis is the rows."""
    if not isinstance(source, Path):
        return _from_memory(source, where)
    kind = file_format(source)
    if kind == "text":
        return Table(str(source), *read_delimited(source))
    with reading(source):
        if kind == "fits":
            with fits.open(source) as hdus:
                return _from_memory(first_fits_table(hdus, source).data, str(source))
        with source.open("rb") as stream:
            content = np.load(stream, allow_pickle=False)
            return _from_memory(dict(content) if kind == "npz" else content, str(source))
