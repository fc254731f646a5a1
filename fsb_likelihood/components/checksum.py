"""Options filled in from the file: `sacc_sha256`, by which a chain resumes on equal data alone, and `blinded`."""

import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple

from ..dataset.blinding import blinding_records
from ..dataset.checksum import content_checksum
from ..dataset.read import load_sacc
from ..runtime.errors import InputError
from .surroundings import local_of_caller

log = logging.getLogger(__name__)

CHANGED = (
    "{} has changed since this chain began: its checksum is no longer sacc_sha256. Put the old file back to go on, "
    "or start a new chain, with another output or with --force."
)


class _Content(NamedTuple):
    checksum: str
    is_blinded: bool


_content_of_bytes: dict[str, _Content] = {}


def checksums(path: Path) -> tuple[str, str]:
    """That of what the file holds, which new chains store, and that of its bytes, which older ones did."""
    with path.open("rb") as stream:
        of_bytes = hashlib.file_digest(stream, "sha256").hexdigest()
    if of_bytes not in _content_of_bytes:
        data = load_sacc(path)
        _content_of_bytes[of_bytes] = _Content(content_checksum(data), bool(blinding_records(data.metadata)))
    return _content_of_bytes[of_bytes].checksum, of_bytes


def is_blinded(sacc_file: Any) -> bool:
    try:
        _, of_bytes = checksums(Path(sacc_file).expanduser())
    except (OSError, TypeError, InputError):  # reading the file at start-up says what is wrong
        return False
    return _content_of_bytes[of_bytes].is_blinded


def _stored_checksum(sacc_file: Any) -> str | None:
    """What the chain that `cobaya-run` is about to resume has for this file."""
    output = local_of_caller("cobaya.run", "run", "out")
    likelihoods = ((output and output.get_updated_info()) or {}).get("likelihood") or {}
    entries = [each for each in likelihoods.values() if each and str(each.get("sacc_file")) == str(sacc_file)]
    return entries[0].get("sacc_sha256") if entries else None


def checksum_option(sacc_file: Any) -> str | None:
    """The default of `sacc_sha256`. Cobaya refuses to resume if it differs from the chain's."""
    try:
        valid = checksums(Path(sacc_file).expanduser())
    except (OSError, TypeError, InputError):  # reading the file at start-up says what is wrong
        return None
    stored = _stored_checksum(sacc_file)
    if stored in valid:
        return stored
    if stored:
        log.error(CHANGED.format(sacc_file))
    return valid[0]
