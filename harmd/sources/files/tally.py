"""What was wrong with a recording, or had to be assumed about it."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import structlog

MOST_ROWS_LOGGED = 20  # of each file; a file that is wrong throughout would bury all else
MOST_NAMES_KEPT = 1000  # a damaged file can hold any number of different words in its meter column

log = structlog.get_logger()


class Tally:
    """Readers report here, and the notes are shown beside the results."""

    def __init__(self) -> None:
        self.other_meters: Counter[str] = Counter()  # rows, by a name that the site does not have
        self.first_fault: dict[Path | str, str] = {}
        self._malformed: Counter[Path | str] = Counter()
        self._counts: Counter[str] = Counter()
        self._notes: dict[str, None] = {}

    def note(self, sentence: str) -> None:
        """Shown once, however often it is given."""
        self._notes[sentence] = None

    def count(self, what: str, number: int) -> None:
        if number:
            self._counts[what] += number

    def other_meter(self, name: str, rows: int) -> None:
        if name in self.other_meters or len(self.other_meters) < MOST_NAMES_KEPT:
            self.other_meters[name] += rows

    def malformed(self, path: Path | str, number: int, faults: Iterable[tuple[int, str]]) -> None:
        """`faults` gives each row's line and cause, and is read only as far as it is logged."""
        for line, cause in islice(faults, max(0, MOST_ROWS_LOGGED - self._malformed[path])):
            self.first_fault.setdefault(path, f"line {line}: {cause}")
            log.warning("malformed row", file=str(path), line=line, cause=cause)
        self._malformed[path] += number

    def notes(self) -> list[str]:
        return [
            *self._notes,
            *(
                f"Malformed rows in {path}, left out: {self._malformed[path]:,}. The first is {fault}."
                for path, fault in self.first_fault.items()
            ),
            *(f"{what}: {number:,}." for what, number in self._counts.items()),
        ]
