"""Text tables split into columns, whatever their delimiter, titles and comments."""

import csv
import re
from pathlib import Path

import numpy as np

from ..runtime.errors import InputError
from .text import read_text

_STARTS_AS_NUMBER = re.compile(r"[-+]?([.,]?\d|nan$|inf$)", re.IGNORECASE)
MISSING = {"", "na", "n/a", "null", "none", "--"}
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)")


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [field.strip("\"'") for field in line.split()]
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _delimiter(line: str) -> str | None:
    """Of a row of data; None stands for runs of white space."""
    marked = next((mark for mark in ";|" if mark in line), None)
    if marked or ("\t" in line and not re.search(r"\t\t|\S +\S|,\t", line.strip())):
        return marked or "\t"
    return "," if "," in line else None


def _without_trailing_blanks(fields: list[str], width: int = 0) -> list[str]:
    while len(fields) > width and not fields[-1]:
        fields.pop()
    return fields


def _is_data(row: list[str], numeric: list[int]) -> bool:
    """A damaged first number must not pass its row off as a header, though a header may hold numbers."""
    lead, *others = ("".join(row[place : place + 1]) for place in numeric)
    is_name = re.fullmatch(r"[^\W\d]\S*", lead) and lead.lower() not in MISSING
    return bool(_STARTS_AS_NUMBER.match(lead) or (not is_name and any(map(_STARTS_AS_NUMBER.match, others))))


def read_delimited(path: Path) -> tuple[list[np.ndarray], list[str] | None, list[int], bool]:
    """Columns of text, their names, the line of each row, and whether decimals have commas."""
    lines = _SPREADSHEET_ERROR.sub("n/a", read_text(path)).replace("\u2212", "-").split("\n")
    content = [(number, re.split(r"#|^\s*(%|!|//)", line)[0]) for number, line in enumerate(lines, start=1)]
    content = [(number, line) for number, line in content if line.strip(' \t,;|"')]
    if not content:
        raise InputError(f"{path}: holds no rows of numbers")

    # The fullest of the later rows shows the layout, whatever titles stand above the data.
    later = [line for _, line in content[len(content) // 2 :][:50]]
    delimiter = _delimiter(later[0])
    typical = max((_without_trailing_blanks(_split(line, delimiter)) for line in later), key=len)
    numeric = [place for place, field in enumerate(typical) if _STARTS_AS_NUMBER.match(field)]
    if not numeric:
        raise InputError(f"{path}: holds no rows of numbers")
    rows = [_split(line, delimiter) for _, line in content]
    first = next(place for place, row in enumerate(rows) if _is_data(row, numeric))
    # A column that is named but empty still counts.
    named = len(_without_trailing_blanks(rows[first - 1])) if first else 0
    width = named if len(typical) < named <= len(rows[first]) else len(typical)
    numbers = [number for number, _ in content[first:]]
    rows = [_without_trailing_blanks(row, width) for row in rows[first:]]
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != width:
            raise InputError(f"{path}, line {number}: has {len(row)} columns, but other rows have {width}")

    fields = [field for row in rows for field in row if _STARTS_AS_NUMBER.match(field)]
    commas = any("," in field for field in fields)
    if commas and any("." in field for field in fields):
        raise InputError(f"{path}: numbers hold both ',' and '.'; write them plainly, as in 1234.5")
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    return columns, _header(lines[: numbers[0] - 1], delimiter, width), numbers, commas


def _header(lines: list[str], delimiter: str | None, width: int) -> list[str] | None:
    """Column names from the last line above the data, which may be a comment."""
    text = next((line.lstrip("#%!/ ") for line in reversed(lines) if re.search(r"\w", line)), "")
    for mark in (delimiter, None):
        names = _without_trailing_blanks(_split(text, mark), width)
        if len(names) == width and not _STARTS_AS_NUMBER.match(names[0]):
            return names
    return None
