"""One log on standard error, for harmd's own events and for those of its libraries."""

import logging
import sys
from types import TracebackType
from typing import Literal

import structlog
from structlog.typing import EventDict, Processor

from harmd.redaction import redact

Level = Literal["debug", "info", "warning", "error"]
Format = Literal["text", "json"]


class _StandardError(logging.Handler):
    """Looks the stream up for each record, so that a progress bar can keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


def configure_logs(level: Level = "info", format: Format = "text") -> None:
    """Libraries log from "warning" up at any level, as their debug lines can hold credentials."""
    stamps: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(level.upper()),
        logger_factory=lambda *_: logging.getLogger("harmd"),
    )
    handler = _StandardError()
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
