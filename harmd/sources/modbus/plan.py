"""Which reads fetch a set of numbers."""

from collections.abc import Iterable, Sequence

from harmd.sources.modbus.profile import Cell


def plan_reads(cells: Iterable[Cell], largest: int, ranges: Sequence[range]) -> list[range]:
    """The fewest reads of at most `largest` registers that cover `cells`, as ranges of addresses.

    No number is split between two reads, as its halves could come from different refreshes. A read stays
    inside one of the documented `ranges`; with none documented, it covers only registers that are wanted.
    """
    reads: list[range] = []
    for cell in sorted(cells, key=lambda cell: cell.address):
        if reads and _can_extend(reads[-1], cell, largest, ranges):
            reads[-1] = range(reads[-1].start, cell.end)
        else:
            reads.append(range(cell.address, cell.end))
    return reads


def _can_extend(read: range, cell: Cell, largest: int, ranges: Sequence[range]) -> bool:
    if cell.end - read.start > largest:
        return False
    if not ranges:
        return cell.address == read.stop
    return any(read.start in span and cell.end - 1 in span for span in ranges)
