"""Saves a bus's state as MessagePack, which unlike pickle cannot run code when it is read."""

import zlib
from typing import Any

import msgspec
import numpy as np

from harmd.engine.state import BusState

FORMAT = 1
_DTYPES = {np.dtype(kind).str for kind in (bool, np.int64, np.float16, np.float32, np.float64, np.complex128)}


def dump(state: BusState) -> bytes:
    body = msgspec.msgpack.encode(state, enc_hook=_encode)
    return bytes([FORMAT]) + zlib.crc32(body).to_bytes(4) + body


def load(data: bytes) -> BusState:
    body = memoryview(data)[5:]
    if zlib.crc32(body).to_bytes(4) != data[1:5] or not body:
        raise ValueError("the saved state is damaged")
    if data[0] != FORMAT:
        raise ValueError(f"the saved state has format {data[0]}, and this release reads format {FORMAT}")
    try:
        return msgspec.msgpack.decode(body, type=BusState, dec_hook=_decode)
    except msgspec.DecodeError as error:
        raise ValueError(f"the saved state is damaged: {error}") from error


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, complex):
        return value.real, value.imag
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot save a {type(value)}")


def _decode(kind: type, value: Any) -> Any:
    if kind is complex:
        return complex(*value)
    dtype, shape, data = value
    if dtype not in _DTYPES:
        raise ValueError(f"an array has the type {dtype}")
    return np.frombuffer(data, dtype).reshape(shape).copy()
