"""Tables that read well both on a terminal and as Markdown."""

import re
from collections.abc import Sequence

# Markup, HTML and maths. An underscore inside a word is none of these.
_SPECIAL = re.compile(r"[\\`*\[\]<>|$~&!#]|(?<![^\W_])_|_(?![^\W_])")


def escaped(text: object) -> str:
    """A user's text, such as a name or a path, so that a Markdown page shows it as it is."""
    return _SPECIAL.sub(lambda match: "\\" + match[0], " ".join(str(text).split()))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
