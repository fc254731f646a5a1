"""Tables of any length, read a few columns and a limited number of rows at a time.

No file stays mapped into memory, since the pages that have been read would count as the process's own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..runtime.arrays import FloatArray
from ..runtime.errors import InputError, import_extra
from .tables import Table, fits_table, read_table, reading, refuse_hdu, table_in_memory, text_tables
from .text import file_format, unpacked

CHUNK_ROWS = 1_000_000
_CHUNK_BYTES = 64_000_000  # of whole rows, where a file cannot give single columns

Chunks = Iterator[list[FloatArray]]


@dataclass(frozen=True)
class ChunkedTable:
    head: Table  # names the columns; its rows are not used
    read: Callable[[Sequence[int]], Chunks]  # the columns at those places, as floats with NaN for missing entries
    units: dict[int, str] = field(default_factory=dict)  # by place, where the table states them


def _head(origin: str, names: Sequence[str]) -> Table:
    return Table(origin, [np.empty(0)] * len(names), list(names))


def _numbers(origin: str, columns: Sequence[Any]) -> list[FloatArray]:
    table = Table(origin, list(columns))
    return [table.numbers(place) for place in range(len(columns))]


def _spans(size: int, row_bytes: int = 1) -> Iterator[slice]:
    step = max(1, min(CHUNK_ROWS, _CHUNK_BYTES // max(row_bytes, 1)))
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _sliced(origin: str, columns: Sequence[Any]) -> Chunks:
    """From columns that can be sliced: in memory, or in an open HDF5 file."""
    if not all(hasattr(column, "__len__") and getattr(column, "ndim", 1) for column in columns):
        raise InputError(f"{origin}: a column must be a list or an array, not one value")
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"{origin}: needs columns of equal length, not {[len(column) for column in columns]}")
    for span in _spans(len(columns[0])):
        yield _numbers(origin, [getattr(column, "iloc", column)[span] for column in columns])


def _whole(table: Table) -> ChunkedTable:
    units = {place: str(column.unit) for place, column in enumerate(table.columns) if getattr(column, "unit", None)}
    return ChunkedTable(table, lambda places: _sliced(table.origin, [table.columns[each] for each in places]), units)


def _text(path: Path) -> ChunkedTable:
    def tables() -> Iterator[Table]:
        return text_tables(path, 2 * CHUNK_ROWS)  # characters

    def read(places: Sequence[int]) -> Chunks:
        for table in tables():
            yield [table.numbers(place) for place in places]

    first = next(tables())
    return ChunkedTable(Table(first.origin, [np.empty(0)] * len(first.columns), first.names), read)


def _npy(path: Path) -> ChunkedTable:
    def mapped() -> Table:
        with reading(path):
            return table_in_memory(np.load(path, mmap_mode="r", allow_pickle=False), str(path))

    def read(places: Sequence[int]) -> Chunks:
        column = mapped().columns[0]
        for span in _spans(len(column), column.strides[0]):
            columns = mapped().columns  # afresh, which gives back the pages of the last chunk
            yield _numbers(str(path), [columns[place][span] for place in places])

    return ChunkedTable(mapped(), read)


def _fits_values(stored: np.ndarray, column: fits.Column) -> np.ndarray:
    """What the bytes of a FITS column mean: TZERO + TSCAL times the stored value, unless that is TNULL."""
    if column.format.format == "L":
        return stored == ord("T")
    if stored.dtype.kind not in "iuf":
        return stored
    values = stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    return values if column.null in (None, "") else np.where(stored == column.null, np.nan, values)


def _fits(path: Path, wanted: Any) -> ChunkedTable:
    with reading(path), fits.open(path, memmap=False) as hdus:
        hdu = fits_table(hdus, path, wanted)
        origin = str(path) if wanted is None else f"{path}[{wanted}]"
        columns, size, start = list(hdu.columns), hdu.header["NAXIS2"], hdu.fileinfo()["datLoc"]
        if isinstance(hdu, fits.TableHDU):
            return _whole(table_in_memory(hdu.data, origin))
        row = hdu.columns.dtype.newbyteorder(">")

    def read(places: Sequence[int]) -> Chunks:
        chosen = [columns[place] for place in places]
        if varying := [column.name for column in chosen if column.format.format in "PQ"]:
            raise InputError(f"{origin}: the column {varying[0]} holds arrays of varying length; name another")
        with reading(path), unpacked(path) as stream:
            stream.seek(start)
            for span in _spans(size, row.itemsize):
                count = span.stop - span.start
                rows = np.frombuffer(stream.read(count * row.itemsize), row, count)
                yield _numbers(origin, [_fits_values(rows[column.name], column) for column in chosen])

    units = {place: column.unit for place, column in enumerate(columns) if column.unit}
    return ChunkedTable(_head(origin, [column.name for column in columns]), read, units)


def _parquet(path: Path) -> ChunkedTable:
    parquet = import_extra("pyarrow.parquet", extra="parquet", purpose=f"Reading {path}")
    with reading(path):
        names = parquet.read_schema(path).names

    def read(places: Sequence[int]) -> Chunks:
        chosen = [names[place] for place in places]
        with reading(path), parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(dict.fromkeys(chosen)), use_threads=False):
                yield _numbers(str(path), [batch.column(name).to_numpy(zero_copy_only=False) for name in chosen])

    return ChunkedTable(_head(str(path), names), read)


def _hdf5_tables(file: Any) -> dict[str, list[str]]:
    """The column names of each table in a file: a dataset of records, or a group of one-dimensional datasets."""
    tables: dict[str, list[str]] = {}

    def note(name: str, item: Any) -> None:
        group, _, last = name.rpartition("/")
        if getattr(item, "ndim", 0) == 1 and item.dtype.names:
            tables[name] = list(item.dtype.names)
        elif getattr(item, "ndim", 0) == 1 and item.dtype.kind in "biuf":
            tables.setdefault(group, []).append(last)

    file.visititems(note)
    return {f"/{name}": columns for name, columns in tables.items()}


def _hdf5(path: Path, wanted: Any) -> ChunkedTable:
    h5py = import_extra("h5py", extra="hdf5", purpose=f"Reading {path}")
    with reading(path), h5py.File(path, "r") as file:
        tables = _hdf5_tables(file)
    if not tables:
        raise InputError(f"{path}: holds neither a dataset of records nor a group of one-dimensional datasets")
    name = next(iter(tables)) if wanted is None else "/" + str(wanted).strip("/")
    if name not in tables or (wanted is None and len(tables) > 1):
        raise InputError(f"{path}: choose one of its tables, {list(tables)}, with {{file: ..., hdu: ...}}")
    origin = str(path) if wanted is None else f"{path}[{wanted}]"

    def read(places: Sequence[int]) -> Chunks:
        chosen = [tables[name][place] for place in places]
        with reading(path), h5py.File(path, "r") as file:
            table = file[name]
            if isinstance(table, h5py.Group):
                yield from _sliced(origin, [table[column] for column in chosen])
                return
            for span in _spans(len(table), table.dtype.itemsize):
                rows = table[span]
                yield _numbers(origin, [_unless_masked(rows, column) for column in chosen])

    return ChunkedTable(_head(origin, tables[name]), read)


def _unless_masked(rows: np.ndarray, column: str) -> np.ndarray:
    """astropy stores the mask of a column beside it."""
    has_mask = f"{column}.mask" in (rows.dtype.names or ())
    return np.ma.masked_array(rows[column], rows[f"{column}.mask"]) if has_mask else rows[column]


def open_table(source: Any, where: str, hdu: Any = None) -> ChunkedTable:
    """A file or a table in memory; `hdu` chooses one table of a FITS or HDF5 file. An .npz file is read whole."""
    kind = file_format(source) if isinstance(source, Path) else "memory"
    if kind == "fits":
        return _fits(source, hdu)
    if kind == "hdf5":
        return _hdf5(source, hdu)
    refuse_hdu(hdu, where)
    readers = {"text": _text, "npy": _npy, "parquet": _parquet}
    return readers[kind](source) if kind in readers else _whole(read_table(source, where))
