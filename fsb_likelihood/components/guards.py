"""How the components stop on a user's mistake, and reject a point that has no prediction."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from cobaya.log import LoggedError

from ..runtime.errors import InputError

_REPORTED = 3  # rejections that are logged before only each tenfold count is


@contextmanager
def logged_errors(log: logging.Logger) -> Iterator[None]:
    """Cobaya prints a `LoggedError` without a traceback."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


class Rejections:
    def __init__(self, log: logging.Logger) -> None:
        self.count, self._log = 0, log

    def add(self, reason: Exception, params: Mapping[str, float]) -> bool:
        """Returns False, which is how `calculate` rejects a point."""
        self.count += 1
        if self.count <= _REPORTED or str(self.count).rstrip("0") == "1":
            point = ", ".join(f"{name} = {value:g}" for name, value in params.items())
            self._log.warning("Rejected point %d (%s): %s", self.count, point, reason)
        return False

    def report(self) -> None:
        if self.count:
            self._log.warning("%d points had no prediction, and were rejected.", self.count)
