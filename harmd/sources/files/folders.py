"""A folder stands for the files in it and below it, less those that are plainly no recording."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from harmd.core.errors import InputError
from harmd.sources.files.context import Context, listed
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.pqdif.reader import is_pqdif
from harmd.sources.files.waves.comtrade import is_comtrade
from harmd.sources.files.waves.sample_table import is_sample_table
from harmd.sources.iec61850.sampled.captures import is_capture

_DOCUMENTS = re.compile(r"(?i)\.(toml|ini|json|md|html?|pdf|docx?|rtf|png|jpe?g|gif|bmp|svg|lnk|bak)")
_HIDDEN = re.compile(r"(?i)\..*|~\$.*|.*~|thumbs\.db|__macosx|system volume information|\$recycle\.bin")
# What a command writes into its folder, by the page that it writes there too.
_RESULTS = {
    "report.html": r"(contributions|thevenin|pairs|alerts|windows|indices|compliance|directions)\.csv",
    "impedance.html": r"(switchings|impedance\w*|shares)\.csv",
}
_STORE = re.compile(r"harmd\.(sqlite|lock).*|.*\.part")
_CONVERTED = re.compile(rb"time,meter,phase,order,v_rms(,v_deg)?,i_rms(,i_deg)?(,p_w,q_var)?,flag\n")


def files_in(paths: Sequence[Path], context: Context) -> dict[Path, bool]:
    """Each file, and whether the user named it. What is skipped is noted. Raises InputError."""
    files: dict[Path, bool] = {}
    for path in paths:
        if path.is_dir():
            files |= {file: files.get(file, False) for file in _recordings(path, context)}
        else:
            files[path] = True
    return files


def waveform_files(paths: Sequence[Path], context: Context) -> list[Path]:
    """The named files, and those of the folders that hold samples, with one for each COMTRADE record."""
    files, others = [], []
    for path, is_named in files_in(paths, context).items():
        if is_named or _may_hold_samples(InputFile(path, context), context):
            files.append(path)
        else:
            others.append(path)
    records = {path.with_suffix("") for path in files if path.suffix.lower() == ".cfg"}
    if names := [path.name for path in others if path.with_suffix("") not in records]:
        context.tally.note(f"Skipped {listed(names)} (no waveforms).")
    if not files:
        raise InputError(f"{paths[0]}: the folder holds no waveform. Give COMTRADE, or tables of samples.")
    return files


def _may_hold_samples(file: InputFile, context: Context) -> bool:
    if file.path.suffix.lower() in (".dat", ".hdr", ".inf") and is_comtrade(file):
        return not any(file.path.with_suffix(suffix).exists() for suffix in (".cfg", ".CFG"))
    return is_capture(file) or is_pqdif(file) or is_comtrade(file) or is_sample_table(file, context)


def _recordings(folder: Path, context: Context) -> list[Path]:
    skipped: dict[str, list[Path]] = defaultdict(list)
    files = list(_walk(folder, skipped))
    converted = [path for path in files if _CONVERTED.match(InputFile(path, context).head)]
    if converted and any(_may_hold_readings(InputFile(p, context)) for p in files if p not in converted):
        skipped["written by `harmd convert`, perhaps from the others; name one to have it read"] = converted
        files = [path for path in files if path not in converted]
    notes = [
        f"{folder}: skipped {listed([str(path.relative_to(folder)) for path in own])} ({why})."
        for why, own in skipped.items()
    ]
    if not files:
        raise InputError("\n".join([f"{folder}: the folder holds no recording. Name another.", *notes]))
    for note in notes:
        context.tally.note(note)
    return files


def _walk(folder: Path, skipped: dict[str, list[Path]]) -> Iterator[Path]:
    try:
        names = sorted(path.name for path in folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}.") from None
    results = [pattern for page, pattern in _RESULTS.items() if page in names]
    for name in names:
        path = folder / name
        if _HIDDEN.fullmatch(name):
            skipped["hidden"].append(path)
        elif name in _RESULTS or _STORE.fullmatch(name) or any(re.fullmatch(own, name) for own in results):
            skipped["harmd's own results"].append(path)
        elif path.is_dir() and not path.is_symlink():
            yield from _walk(path, skipped)
        elif not path.is_file():
            skipped["not a plain file or folder"].append(path)
        elif _DOCUMENTS.fullmatch(path.suffix):
            skipped["settings, documents or pictures"].append(path)
        else:
            yield path


def _may_hold_readings(file: InputFile) -> bool:
    """A table that is not one of readings. A note of a few lines is none."""
    if not file.is_text:
        return True
    layout = file.layout
    return len(layout.names) > 1 and "v_rms" not in layout.names and len(layout.rows) > layout.body + 2
