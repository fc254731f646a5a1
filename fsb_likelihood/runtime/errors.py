"""Mistakes in a user's input, and help in wording them."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """A file, option or array cannot be used.

    It is a `ValueError`, and its one argument is the message: where the mistake is, its cause, and the remedy.
    The `fsb` command prints that message without a traceback.

    Example:
        >>> import fsb_likelihood
        >>> try:
        ...     fsb_likelihood.measure("absent.yaml")
        ... except fsb_likelihood.InputError as error:
        ...     print(error)
        absent.yaml: no such file
    """


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or else lists them."""
    names = sorted(choices)
    close = get_close_matches(str(word).lower(), [name.lower() for name in names], n=1)
    if close:
        return f"Did you mean {next(name for name in names if name.lower() == close[0])!r}?"
    return f"Choose from: {', '.join(names)}."


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises RuntimeError without an MPI library
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{purpose} needs {module}, which does not load ({reason}). "
            f'Install the extra from the source folder: pip install ".[{extra}]"'
        ) from error
