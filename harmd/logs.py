"""One log on standard error, for harmd's own events and for those of its libraries."""

import logging
import sys
import time
from collections import Counter
from types import TracebackType
from typing import Literal

import structlog
from structlog.typing import EventDict, Processor

from harmd.redaction import redact

Level = Literal["debug", "info", "warning", "error"]
Format = Literal["text", "json"]

REPEAT_AFTER_S = 600.0  # a library's warning that keeps coming takes 144 lines a day
FRAME_DUMP = "\n>>>>> "  # pymodbus follows each error with its last twenty frames, in hexadecimal


class _StandardError(logging.Handler):
    """Looks the stream up for each record, so that a progress bar can keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


class _LibraryRepeats(logging.Filter):
    """Lets a library's warning through once, and from then on seldom, with a count.

    Warnings are the same if one line of code gave them, as their text may hold a serial number.
    """

    def __init__(self) -> None:
        super().__init__()
        self._counts: Counter[object] = Counter()
        self._due: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name == "harmd":
            return True
        origin = record.pathname, record.lineno, record.exc_info and record.exc_info[0]
        self._counts[origin] += 1
        if (now := time.monotonic()) < self._due.get(origin, now):
            return False
        self._due[origin] = now + REPEAT_AFTER_S
        count = f" ({self._counts[origin]} times so far)" if self._counts[origin] > 1 else ""
        record.msg = str(record.msg).partition(FRAME_DUMP)[0] + count
        return True


def configure_logs(level: Level = "info", format: Format = "text") -> None:
    """Libraries log from "warning" up at any level, as their debug lines can hold credentials."""
    stamps: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(level.upper()),
        logger_factory=lambda *_: logging.getLogger("harmd"),
    )
    handler = _StandardError()
    handler.addFilter(_LibraryRepeats())
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*stamps, structlog.stdlib.add_logger_name],
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                structlog.processors.format_exc_info,  # a plain traceback: the rich kind prints variables
                _without_secrets,
                _renderer(format),
            ],
        )
    )
    root = logging.getLogger()
    root.handlers = [*(kept for kept in root.handlers if not isinstance(kept, _StandardError)), handler]
    root.setLevel(logging.ERROR if level == "error" else logging.WARNING)
    logging.getLogger("harmd").setLevel(level.upper())
    sys.excepthook = _log_crash


def _log_crash(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Python's own report would go round the redaction."""
    logging.getLogger("harmd").critical("harmd failed", exc_info=(kind, error, trace))


def _without_secrets(_logger: object, _method: str, event: EventDict) -> EventDict:
    return {key: value if key in ("timestamp", "level") else _redacted(value) for key, value in event.items()}


def _redacted(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return value
    text = value if isinstance(value, str) else repr(value)
    return value if (clean := redact(text)) == text else clean


def _renderer(format: Format) -> Processor:
    if format == "json":
        return structlog.processors.JSONRenderer()
    return structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(),
        exception_formatter=structlog.dev.plain_traceback,
        repr_native_str=True,  # a line break in a value cannot pass for a log line of its own
        sort_keys=False,
    )
