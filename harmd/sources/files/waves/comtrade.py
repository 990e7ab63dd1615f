"""Finds the parts of a COMTRADE record: a .cfg with its .dat, or the sections of a .cff."""

import re
from pathlib import Path

from harmd.decoding import LEGACY, unicode_encoding
from harmd.errors import InputError
from harmd.sources.files.context import Context
from harmd.sources.files.input_file import HEAD_BYTES, InputFile
from harmd.sources.files.waves.channels import Record
from harmd.sources.files.waves.comtrade_config import COUNTS, parse_config
from harmd.sources.files.waves.comtrade_data import Data
from harmd.sources.files.waves.starts import comtrade_start

_SECTION = r"-+ *file +type *:? *(CFG|INF|HDR|DAT)\b *([A-Z]\w*)?[^\r\n]*"


def is_comtrade(file: InputFile) -> bool:
    suffix = file.path.suffix.lower()
    if suffix == ".dat":
        return bool(_beside(file.path, ".cfg")) or not file.layout.header
    if suffix in (".hdr", ".inf"):
        return bool(_beside(file.path, ".cfg"))
    return suffix == ".cfg" or _is_combined(file) or any(map(COUNTS.fullmatch, file.first_lines[1:2]))


def open_comtrade(file: InputFile, context: Context) -> Record:
    """From any file of the record. Raises InputError."""
    data = _combined(file, context) if _is_combined(file) else _paired(file, context)
    data.check_size()
    config = data.config
    return Record(
        config.path, comtrade_start(config, context), config.channels, data.blocks, config.frequency_hz
    )


def _is_combined(file: InputFile) -> bool:
    return file.path.suffix.lower() == ".cff" or bool(
        re.match(rb"(?i)\W*" + _SECTION.encode(), file.head[:200])
    )


def _beside(path: Path, suffix: str) -> Path | None:
    """Windows, where most records are made, ignores the case of names."""
    for exact in (suffix, suffix.upper()):
        if path.with_suffix(exact).is_file():
            return path.with_suffix(exact)
    name = path.with_suffix(suffix).name.casefold()
    try:
        return next((other for other in path.parent.iterdir() if other.name.casefold() == name), None)
    except OSError:
        return None


def _other_half(file: InputFile, suffix: str, context: Context) -> InputFile:
    if not (path := _beside(file.path, suffix)):
        raise InputError(
            f"{file.path}: a COMTRADE record has two files. Put {file.path.with_suffix(suffix).name} "
            "beside it."
        )
    return InputFile(path, context)


def _paired(file: InputFile, context: Context) -> Data:
    if file.path.suffix.lower() in (".dat", ".hdr", ".inf"):
        file = _other_half(file, ".cfg", context)
    if file.size_bytes > HEAD_BYTES:
        raise InputError(
            f"{file.path}: over {HEAD_BYTES >> 20} MB, which is too long for a COMTRADE configuration."
        )
    return Data(parse_config(file.path, file.first_lines), _other_half(file, ".dat", context), context)


def _combined(file: InputFile, context: Context) -> Data:
    marker = re.search(rb"(?i)-+ *file +type *:? *DAT\b[^\r\n]*(\r?\n)?", file.head)
    if marker and not re.search(rb"(?i)ascii|dat\W*$", marker[0]):
        head = file.head[: marker.end()]
        text = head.decode(unicode_encoding(head) or context.options.encoding or LEGACY, errors="replace")
        lines = re.split(r"\r*\n|\r", text)
    else:
        lines = file.first_lines
    starts: dict[str, int] = {}
    for number, line in enumerate(lines, 1):
        if section := re.match(r"(?i)\W*?" + _SECTION, line[:200]):
            starts.setdefault(section[1].upper(), number)
    for name in ("CFG", "DAT"):
        if name not in starts:
            raise InputError(
                f'{file.path}: has no line "--- file type: {name} ---" up to line {len(lines):,}. '
                "It is cut short, or is not a COMTRADE .cff file."
            )
    end = min((number for number in starts.values() if number > starts["CFG"]), default=0) - 1
    config = parse_config(file.path, lines[starts["CFG"] : end], starts["CFG"] + 1)
    if config.data_type == "ASCII":
        return Data(config, file, context, starts["DAT"])
    if not marker:
        raise InputError(f"{file.path}: its binary samples were saved as text. Copy the original again.")
    return Data(config, file, context, marker.end())
