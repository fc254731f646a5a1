"""Tables of numbers from text, FITS, numpy files or memory."""

import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, suggestion
from .delimited import MISSING, delimited_blocks
from .options import has_named_columns
from .text import file_format

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    origin: str
    columns: list[Any]  # arrays, of numbers or of text still to be converted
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
        values = _array(self.columns[self.index(column)])
        if values.dtype.kind in "biuf":
            return np.asarray(np.ma.filled(values.astype(float), np.nan)).ravel()
        texts = np.ma.filled(values.astype(str), "")
        return np.array([self._number(str(text), row) for row, text in enumerate(texts)])

    def _number(self, text: str, row: int) -> float:
        if text.lower() in MISSING or text == "<NA>":
            return np.nan
        try:
            return float((text.replace(",", ".") if self.decimal_comma else text).lower().replace("d", "e"))
        except ValueError:
            place = f"line {self.lines[row]}" if self.lines else f"row {row}"
            raise InputError(f"{self.origin}, {place}: {text!r} is not a plain number such as 1234.5") from None


def _array(column: Any) -> np.ndarray:
    """A column of any library as an array, masked or not, without its unit."""
    if hasattr(column, "unmasked"):  # astropy's masked quantities
        return np.ma.masked_array(np.asarray(column.unmasked), column.mask)
    if hasattr(column, "isna") and column.dtype.kind in "biuf":  # pandas, whose missing values are not all NaN
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.ma.masked_array(column, subok=False) if np.ma.isMaskedArray(column) else np.asarray(column)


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
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error, Warning) as error:
        raise InputError(f"{path}: cannot be read; it is truncated, damaged or not numeric ({error})") from error


def fits_table(hdus: fits.HDUList, path: Path, wanted: Any = None) -> fits.BinTableHDU:
    """The table of that number or name. By default the first, with a warning if another could be meant."""
    tables = {number: hdu for number, hdu in enumerate(hdus) if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)}
    if not tables:
        raise InputError(f"{path}: holds no table; the file is an image, or is truncated")
    listing = ", ".join(f"{number} ({hdu.name})" if hdu.name else str(number) for number, hdu in tables.items())
    if wanted is None:
        first, *others = tables.values()
        if any(_are_alike(first, other) for other in others):
            log.warning("%s: read only the first of its tables, %s; choose with {file: ..., hdu: ...}.", path, listing)
        return first
    is_number = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    found = [hdu for n, hdu in tables.items() if (n == wanted if is_number else hdu.name == str(wanted).upper())]
    if len(found) != 1:
        raise InputError(f"{path}: hdu {wanted!r} is not one table; its tables are {listing}")
    return found[0]


def _are_alike(first: fits.BinTableHDU, second: fits.BinTableHDU) -> bool:
    """Do two tables share a column's name, or their length? A table of notes beside the data does neither."""
    names = [{name.lower() for name in hdu.columns.names} for hdu in (first, second)]
    return bool(set.intersection(*names)) or first.header["NAXIS2"] == second.header["NAXIS2"]


def refuse_hdu(hdu: Any, origin: str) -> None:
    if hdu is not None:
        raise InputError(f"{origin}: holds one table, so `hdu` does not apply")


def _column_names(content: Any) -> list[Any]:
    if isinstance(content, Mapping):
        return list(content)
    record_names = getattr(getattr(content, "dtype", None), "names", None)
    return list(record_names or getattr(content, "column_names", None) or content.columns)


def table_in_memory(content: Any, origin: str) -> Table:
    """From named columns, a sequence of columns, or an array whose longer axis is the rows. Nothing is copied."""
    if has_named_columns(content):
        names = _column_names(content)
        if len(set(names)) < len(names):
            raise InputError(f"{origin}: its columns {names} repeat a name; rename them")
        return Table(origin, [content[name] for name in names], list(map(str, names)))
    if isinstance(content, list | tuple) and all(np.ndim(column) == 1 for column in content):
        return Table(origin, list(content))
    array = np.asanyarray(content)
    if array.ndim != 2:
        raise InputError(f"{origin}: expected columns of numbers, not an array of shape {array.shape}")
    return Table(origin, list(array.T if array.shape[0] >= array.shape[1] else array))


def text_tables(path: Path, block_size: int) -> Iterator[Table]:
    """A text file, about `block_size` characters at a time."""
    for block in delimited_blocks(path, block_size):
        yield Table(str(path), block.columns, block.names, block.lines, block.decimal_comma)


def read_table(source: Any, where: str, hdu: Any = None) -> Table:
    """A whole table, from a path or from memory."""
    kind = file_format(source) if isinstance(source, Path) else "memory"
    if kind in ("hdf5", "parquet"):
        raise InputError(f"{source}: only catalogues are read from {kind} files; save this table as text or FITS")
    if kind == "fits":
        with reading(source), fits.open(source) as hdus:
            return table_in_memory(fits_table(hdus, source, hdu).data, str(source))
    refuse_hdu(hdu, where)
    if kind == "memory":
        return table_in_memory(source, where)
    if kind == "text":
        (table,) = text_tables(source, -1)
        return table
    with reading(source), source.open("rb") as stream:
        content = np.load(stream, allow_pickle=False)
        return table_in_memory(dict(content) if kind == "npz" else content, str(source))
