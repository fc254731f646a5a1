"""Text files however they were saved, and yaml without its traps."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import Any

import yaml

from ..runtime.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, size: int = -1) -> bytes:
    """The first `size` bytes of a file, unpacked if it is gzipped."""
    try:
        with path.open("rb") as stream:
            zipped = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            return gzip.GzipFile(fileobj=stream).read(size) if zipped else stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read; is it truncated? ({error})") from error


def file_format(path: Path) -> str:
    """One of fits, npy, npz, hdf5 and text, from the content rather than the name."""
    start = read_bytes(path, 8)
    signatures = {b"SIMPLE": "fits", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"\x89HDF": "hdf5"}
    return next((name for mark, name in signatures.items() if start.startswith(mark)), "text")


def read_text(path: Path) -> str:
    """Decode a file, with plain line ends and spaces. Bytes of a legacy code page become U+FFFD."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").replace("\xa0", " ")


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys; reads 1e-3 as a number, 010 as ten, and 1:30 as text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is repeated", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_INT, _FLOAT = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in rules if not tag.endswith((":int", ":float", ":timestamp"))]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d+$"), list("-+0123456789"))
_Loader.add_implicit_resolver(_FLOAT, re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789"))
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))


def read_yaml(path: Path) -> Any:
    text = read_text(path)
    for number, line in enumerate(text.split("\n"), start=1):
        if "\ufffd" in line.split("#")[0]:
            raise InputError(f"{path}, line {number}: is not UTF-8; save the file as UTF-8")
    return parse_yaml(text, path)


def parse_yaml(text: str, origin: Path | str) -> Any:
    try:
        return yaml.load(re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE), _Loader)
    except yaml.MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{place}: {error.problem}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin}: is not valid yaml ({error})") from error
