"""Counting an event that may happen at every step of a chain, without flooding the log."""

_REPORTED = 3


class Tally:
    def __init__(self) -> None:
        self.count = 0

    def add(self) -> bool:
        """Count one more. True for those worth a line in the log: the first few, then each tenfold count."""
        self.count += 1
        return self.count <= _REPORTED or str(self.count).rstrip("0") == "1"
