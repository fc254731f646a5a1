"""How the components stop on a user's mistake, and reject a point that has no prediction."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from cobaya.log import LoggedError

from ..runtime.errors import InputError
from ..runtime.tally import Tally

_HOPELESS = 30  # rejections before any success; Cobaya's mcmc gives up after 40 or more, without the reason


@contextmanager
def logged_errors(log: logging.Logger) -> Iterator[None]:
    """Cobaya prints a `LoggedError` without a traceback."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


class Rejections(Tally):
    """Counts the points that a component rejects, and stops a run in which it rejects them all."""

    def __init__(self, log: logging.Logger) -> None:
        super().__init__()
        self._log, self.any_accepted = log, False

    def reject(self, reason: Exception, params: Mapping[str, float]) -> bool:
        """Returns False, which is how `calculate` rejects a point."""
        if self.add():
            point = ", ".join(f"{name} = {value:g}" for name, value in params.items())
            self._log.warning("Rejected point %d (%s): %s", self.count, point, reason)
        if self.count == _HOPELESS and not self.any_accepted:
            raise LoggedError(
                self._log, "All %d points tried so far were rejected, the last because %s", self.count, reason
            )
        return False

    def report(self) -> None:
        if self.count:
            self._log.warning("%d points had no prediction, and were rejected.", self.count)
