"""What a check found, and how it is printed."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class Grade(Enum):
    """Only WRONG changes the exit status. A NOTE is a limit, or something that could not be judged."""

    OK = "ok"
    NOTE = "note"
    WRONG = "WRONG"


class Remark(NamedTuple):
    grade: Grade
    text: str


def ok(text: str) -> Remark:
    return Remark(Grade.OK, text)


def note(text: str) -> Remark:
    return Remark(Grade.NOTE, text)


def wrong(text: str) -> Remark:
    return Remark(Grade.WRONG, text)


@dataclass(frozen=True)
class Subject:
    """A meter, a bus or a sink."""

    title: str
    remarks: list[Remark]


def count(report: Sequence[Subject], grade: Grade) -> int:
    return sum(remark.grade is grade for subject in report for remark in subject.remarks)


def render(report: Sequence[Subject]) -> str:
    """One line to a remark, so that it can be searched."""
    lines = []
    for subject in report:
        lines.append(_printable(subject.title))
        lines += [f"  {grade.value:<6} {_printable(text)}" for grade, text in subject.remarks]
    return "\n".join([*lines, "", _conclusion(report)])


def _conclusion(report: Sequence[Subject]) -> str:
    if faults := count(report, Grade.WRONG):
        return "1 thing looks wrong." if faults == 1 else f"{faults} things look wrong."
    return "Nothing looks wrong, but read the notes." if count(report, Grade.NOTE) else "All is well."


def _printable(text: str) -> str:
    """A server's words must not steer the terminal, or pass for a line of the report."""
    return "".join(c if c.isprintable() else " " for c in text)
