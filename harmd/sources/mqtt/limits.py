"""The limits of size, nesting and rate, which a message meets before it is parsed or kept."""

import zlib

import numpy as np

from harmd.errors import InputError

DEEPEST_NESTING = 32  # a reading needs 3, and a batch of Telegraf's 4
BURST_S = 10.0  # a topic may send this many seconds' worth of messages at once
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class RefusedError(InputError):
    """A message that is not parsed. `reason` is the word that it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Allowance:
    """One topic's token bucket."""

    def __init__(self, per_s: float, now: float) -> None:
        self._per_s, self._left, self._at = per_s, per_s * BURST_S, now

    def spend(self, now: float) -> None:
        self._left = min(self._left + (now - self._at) * self._per_s, self._per_s * BURST_S)
        self._at = now
        if self._left < 1:
            detail = f"over {self._per_s:g} messages a second; see mqtt.max_messages_per_s"
            raise RefusedError("too-fast", detail)
        self._left -= 1


def unwrap(payload: bytes, limit_bytes: int) -> bytes:
    """The message's JSON, unpacked if it is gzip. The work is bounded by the limit. Raises RefusedError."""
    if len(payload) <= limit_bytes and payload.startswith(_GZIP_MAGIC):
        payload = _gunzip(payload, limit_bytes + 1)
    if len(payload) > limit_bytes:
        detail = f"the message is over {limit_bytes // 1024} KiB; send less, or raise mqtt.max_message_kib"
        raise RefusedError("too-large", detail)
    if payload.count(b"[") + payload.count(b"{") > DEEPEST_NESTING and _depth(payload) > DEEPEST_NESTING:
        raise RefusedError("too-deep", f"the message is nested more than {DEEPEST_NESTING} deep")
    return payload


def _gunzip(payload: bytes, most_bytes: int) -> bytes:
    stream = zlib.decompressobj(_GZIP_WINDOW)
    try:
        plain = stream.decompress(payload, most_bytes)
    except zlib.error as error:
        raise RefusedError("malformed", f"the gzip data is damaged: {error}") from None
    if len(plain) < most_bytes and (not stream.eof or stream.unused_data):
        raise RefusedError("malformed", "the gzip data is cut short, or has more after its end")
    return plain


def _depth(text: bytes) -> int:
    """Brackets within strings do not count."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    outside = b"".join(unescaped.split(b'"')[::2])
    return int(_STEPS[np.frombuffer(outside, np.uint8)].cumsum().max(initial=0))
