"""Tables whose columns do not say whose values they hold, as a cell of each row or the file's name does.

Both become a table with a column for each channel and order. Its names are put together from what is said
elsewhere and the column's own name, as in "V1[V] · AVG_05".
"""

import re
from collections.abc import Collection, Iterator, Sequence, Set
from dataclasses import dataclass

import numpy as np

from harmd.core.arrays import Ints
from harmd.core.errors import InputError
from harmd.sources.files.context import JOINER, Context
from harmd.sources.files.exports.column_names import PHASE_NAMES, ROLES, Meaning, fold, meaning_of
from harmd.sources.files.exports.sheets import TIME_ROLES, Sheet, find_time_columns
from harmd.sources.files.input_file import ColumnBlock, Words
from harmd.sources.files.layout import MOST_COLUMNS, is_blank, is_number

MOST_BLOCK_CELLS = 4_000_000  # 32 MB
_KEYS = ("meter", "phase", "order", "flag")
_CHANNEL = re.compile(r"(ch|chan|channel|kanal|canal|voie|quantity|parameter|signal|variable|item)( name)?")
_UNIT = re.compile(r"units?|einheit|unite|unidad|unita")
# A lone letter or number in a file's name may be anything, so only these spellings count.
_PHASE = re.compile(
    r"(?<![^\W_])(?:(?P<symbol>[UVI])[ _]?(?P<own>L?(?:12|23|31|[123])|(?i:ab|bc|ca|[abc]))[Nn]?"
    r"|(?i:L[123](?:-?L[123]|-?N|-E)?|L(?:12|23|31)|(?:phase|fase)[ _-]?L?[123abc])|[ABC]-?N)(?![^\W_])"
)
_QUANTITIES = ("voltage", "current")


def with_channels_named(sheet: Sheet, context: Context) -> Sheet:
    """The sheet itself if its columns say all. Raises InputError."""
    layout = sheet.layout
    body = [row for row in layout.rows[layout.body :] if any(row)]
    mapped: dict[int, str] = {
        at: entry.quantity
        for at, name in enumerate(layout.names)
        for entry in context.mapping.entries_for(name, at)
        if entry.quantity
    }
    if not (time := find_time_columns(layout, mapped)):
        return sheet
    has_letters = any(
        re.search(r"[(\[][bc][])]", fold(name)) for name in layout.names
    )  # else (A) is no phase
    values, texts, roles = dict[int, Meaning](), dict[int, set[str]](), set[str]()
    for at, name in enumerate(layout.names):
        role: str = mapped.get(at) or next((key for key in _KEYS if re.search(ROLES[key], _words(name))), "")
        roles.add(role)
        if at in time.every or role in (*_KEYS, *TIME_ROLES, "ignore"):
            continue
        cells = [row[at] for row in body if at < len(row) and not is_blank(row[at])]
        meaning = meaning_of(name if has_letters else re.sub(r"[(\[]a[])]", "[amps]", fold(name)))
        if 2 * sum(map(is_number, cells)) >= len(cells) or (meaning.harmonic and meaning.order):
            values[at] = meaning
        elif 2 * len(cells) > len(body) and not role:
            texts[at] = set(cells)
    labels = [at for at, cells in texts.items() if _says_more(layout.names[at], cells, values.values())]
    if labels and not values.keys() & mapped:
        return _spread(sheet, labels, list(values), context)
    return _named_from_outside(sheet, values, roles, context) if layout.header else sheet


def _words(name: str) -> str:
    return " ".join(re.sub(r"[\W_]+", " ", fold(name)).split())


def _says_more(name: str, cells: set[str], columns: Collection[Meaning]) -> bool:
    """Whether a column of text tells what the numbers in its row are, where their own names do not."""
    spectrum = [meaning for meaning in columns if meaning.order is not None] or columns
    if _UNIT.fullmatch(_words(name)):
        return not any(meaning.unit for meaning in spectrum) and all(
            len(cell) <= 8 and not re.search(r"\d", cell) for cell in cells
        )
    is_channel = bool(_CHANNEL.fullmatch(_words(name)))
    said = [meaning for cell in cells if not (meaning := meaning_of(cell)).unknown]
    if not any(meaning.quantity for meaning in spectrum) and (
        is_channel or 2 * sum(bool(meaning.quantity) for meaning in said) > len(cells)
    ):
        return True
    if all(meaning.phase is None for meaning in spectrum):
        phased = [cell for cell in cells if _PHASE.fullmatch(cell) or (is_channel and cell in "ABC")]
        if 2 * len(phased) > len(cells) or (is_channel and any(m.phase is not None for m in said)):
            return True
    return len(said) == len(cells) and any(meaning.left_out == "minima and maxima" for meaning in said)


def _spread(sheet: Sheet, labels: list[int], values: list[int], context: Context) -> Sheet:
    """The table's own columns keep their numbers, and one for each channel and column of values follows."""
    layout, found = sheet.layout, dict[tuple[str, ...], None]()
    for block in sheet.blocks(labels, []):
        found |= dict.fromkeys(cells for cells in _labels(block, labels)[0] if any(cells))
        if len(found) * len(values) > MOST_COLUMNS:
            raise InputError(
                f'{sheet.place}: "{layout.label(labels[0])}" names {len(found):,} channels or more, '
                'which is too many. Export fewer, or give it quantity = "ignore" with --map.'
            )
    names = ["" if at in labels or at in values else name for at, name in enumerate(layout.names)]
    own = {at: layout.names[at] for at in values}
    for at in values:
        for entry in context.mapping.entries_for("", at):
            if entry.name.startswith("#"):
                own[at] = f"H{entry.order}" if entry.order else own[at]
                own[at] += f" [{entry.unit}]" if entry.unit else ""
    units = [bool(_UNIT.fullmatch(_words(layout.names[at]))) for at in labels]
    for cells in found:
        parts = (f"[{cell.strip('[]()')}]" if unit else cell for cell, unit in zip(cells, units, strict=True))
        channel = " ".join(parts)
        names += [f"{channel}{JOINER}{own[at]}" for at in values]
    spread = _Spread(sheet, labels, values, {cells: number for number, cells in enumerate(found)})
    return sheet._replace(
        layout=layout.renamed(names), blocks=spread.blocks, rows=sheet.rows // max(1, len(found))
    )


def _labels(block: ColumnBlock, labels: Sequence[int]) -> tuple[list[tuple[str, ...]], Ints]:
    """The distinct channels, and each row's place among them."""
    places = np.column_stack([block.words[at].places for at in labels])
    _, firsts, inverse = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return [tuple(block.words[at].at(row)[:80] for at in labels) for row in firsts], inverse.ravel()


@dataclass(frozen=True)
class _Spread:
    """The rows of one reading move into its first, and leave blank ones, so that lines keep their numbers."""

    sheet: Sheet
    labels: list[int]
    values: list[int]
    channels: dict[tuple[str, ...], int]

    def blocks(self, words: Collection[int], numbers: Collection[int]) -> Iterator[ColumnBlock]:
        width = len(self.sheet.layout.names)
        sources = {at: divmod(at - width, len(self.values)) for at in numbers if at >= width}
        read = {self.values[value] for _, value in sources.values()}
        for block in self.sheet.blocks({*words, *self.labels}, read):
            distinct, places = _labels(block, self.labels)
            channel = np.array([self.channels.get(cells, -1) for cells in distinct], np.int64)[places]
            for row in np.flatnonzero((channel < 0) & ~block.blank()).tolist():
                block.faults.setdefault(row, "it names no channel")
            channel[list(block.faults)] = -1
            first = _first_rows(channel, [block.words[at].places for at in words])
            is_first = first == np.arange(block.lines)
            starts = np.unique(first[:: max(1, MOST_BLOCK_CELLS // max(1, len(numbers)))]).tolist()
            for start, end in zip(starts, [*starts[1:], block.lines], strict=False):
                faults = {row - start: fault for row, fault in block.faults.items() if start <= row < end}
                part = ColumnBlock(block.first_line + start, end - start, {}, {}, faults)
                for at in words:
                    said = block.words[at]
                    kept = np.where(is_first[start:end], said.places[start:end], len(said.distinct))
                    part.words[at] = Words([*said.distinct, ""], kept)
                part.numbers.update({at: np.full(end - start, np.nan) for at in numbers})
                for at, (number, value) in sources.items():
                    rows = start + np.flatnonzero(channel[start:end] == number)
                    part.numbers[at][first[rows] - start] = block.numbers[self.values[value]][rows]
                yield part


def _first_rows(channel: Ints, keys: list[Ints]) -> Ints:
    """For each row, the first of its reading: a run of rows with the same keys and no channel twice."""
    opens = channel < 0
    opens[1:] |= np.logical_or.reduce([channel[:-1] < 0, *(key[1:] != key[:-1] for key in keys)])
    first, seen, start = [], set[int](), 0
    for row, (number, is_new) in enumerate(zip(channel.tolist(), opens.tolist(), strict=True)):
        if is_new or number in seen:
            seen, start = set(), row
        seen.add(number)
        first.append(start)
    return np.array(first, np.int64)


def _named_from_outside(sheet: Sheet, values: dict[int, Meaning], roles: set[str], context: Context) -> Sheet:
    """By a line such as "Channel,L2-N" above the header, or else by the file's name."""
    layout = sheet.layout
    lines = [cells[0] for row in layout.preamble if len(cells := [cell for cell in row if cell]) == 1]
    titles = [title for text in (sheet.name, *lines[-1:]) if not (title := meaning_of(text)).left_out]
    stated = [
        f"{'phase' * (label == 'phase')} {cells[0]}".strip()
        for label, cells in layout.metadata.items()
        if len(cells) == 1 and (label == "phase" or _CHANNEL.fullmatch(label))
    ]
    text = " ".join(stated) or sheet.path.stem
    if not stated and context.settings:
        for meter in context.meters:
            text = re.sub(rf"(?i)(?<![^\W_]){re.escape(meter)}(?![^\W_])", " ", text)
    columns = {at: m for at, m in values.items() if m.order is not None or m.quantity or "order" in roles}
    quantities = {m.quantity for m in (*columns.values(), *titles) if m.quantity in _QUANTITIES}
    quantities |= roles.intersection(_QUANTITIES)
    phase, quantity = _said_by(text, quantities)
    if "phase" in roles or any(m.phase is not None for m in (*columns.values(), *titles)):
        phase = None
    if not columns or not (phase or (quantity and not quantities)):
        return sheet
    said = " ".join(filter(None, (phase, quantity)))
    context.tally.note(
        f"{sheet.place}: its columns are taken as {said}, by "
        f"{'the line above its header' if stated else 'the name of the file'}. --map overrules that."
    )
    names = list(layout.names)
    for at, meaning in columns.items():
        if prefix := phase if meaning.quantity else said:
            names[at] = f"{prefix}{JOINER}{names[at]}"
    return sheet._replace(layout=layout.renamed(names))


def _said_by(text: str, quantities: Set[str | None]) -> tuple[str | None, str | None]:
    """The phase and the quantity. `quantities` are those that the columns name, which count for more."""
    phases, said = set(), set[str | None]()
    for found in _PHASE.finditer(text):
        own = {"U": "voltage", "V": "voltage", "I": "current"}.get(found["symbol"])
        if own and quantities - {own}:  # such as a version, V2
            continue
        said |= {own} if own else set()
        phases.add(meaning_of(f"voltage {found['own'] or found[0]} H5").phase)
    for word in re.findall(r"[(\[][AV][])]|[^\W\d_]{4,}|(?<![^\W_])[UVI](?![^\W_])", text):
        said.add(meaning_of(f"L1 {word}").quantity)
    said = set(quantities) or said.intersection(_QUANTITIES)
    phase = phases.pop() if len(phases) == 1 else None
    return None if phase is None else PHASE_NAMES[phase], next(iter(said)) if len(said) == 1 else None
