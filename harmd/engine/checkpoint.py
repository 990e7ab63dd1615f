"""Saves a bus's state as MessagePack, which unlike pickle cannot run code when it is read.

A checkpoint holds field names. So any change to the fields under `BusState` needs a new `FORMAT`, and a step
in `_MIGRATIONS` that brings the last one up to it. A field that is unknown or missing after those steps is
refused: its default would stand for what was learnt, and nobody would know.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields, is_dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np

from harmd.core.frames import HIGHEST_ORDER
from harmd.engine.alerts.routine import Routine
from harmd.engine.impedance.states import SupplyStates
from harmd.engine.magnitudes.learning import MagnitudeLearner
from harmd.engine.state import BusState

FORMAT = 4
_DTYPES = {
    np.dtype(kind).str
    for kind in (bool, np.int64, np.float16, np.float32, np.float64, np.complex64, np.complex128)
}

Saved = dict[str, Any]
Packed = TypeVar("Packed")


def pack(value: object) -> bytes:
    """With no version and no check, which is enough for what the same process reads back."""
    return msgspec.msgpack.encode(value, enc_hook=_encode)


def unpack(data: bytes, kind: type[Packed]) -> Packed:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=_decode)


def dump(state: BusState) -> bytes:
    body = pack(state)
    return bytes([FORMAT]) + zlib.crc32(body).to_bytes(4) + body


def load(data: bytes) -> BusState:
    """Raises ValueError, with the cause, unless all of it can be read."""
    body = memoryview(data)[5:]
    if zlib.crc32(body).to_bytes(4) != data[1:5] or not body:
        raise ValueError("the saved state is damaged")
    if not 1 <= data[0] <= FORMAT:
        raise ValueError(
            f"the saved state has format {data[0]}, and this release reads formats 1 to {FORMAT}"
        )
    try:
        saved = msgspec.msgpack.decode(body)
        for version in range(data[0], FORMAT):
            _MIGRATIONS[version](saved)
        state = unpack(pack(saved), BusState)
    except KeyError as error:
        raise ValueError(f"the saved state lacks the field {error.args[0]}") from error
    except (msgspec.DecodeError, TypeError) as error:
        raise ValueError(f"the saved state is damaged: {error}") from error
    if mismatch := next(_mismatches(saved, state, ""), None):
        raise ValueError(f"the saved state {mismatch}")
    return state


def _mismatches(saved: Any, read: Any, place: str) -> Iterator[str]:
    """How the fields that were `saved` differ from those of the state that was `read` from them."""
    if is_dataclass(read):
        names = [field.name for field in fields(read)]
        yield from (f"has the unknown field {place}{name}" for name in saved if name not in names)
        yield from (f"lacks the field {place}{name}" for name in names if name not in saved)
        for name in saved.keys() & names:
            yield from _mismatches(saved[name], getattr(read, name), f"{place}{name}.")
    elif isinstance(read, list | tuple):
        if len(saved) != len(read):  # an alert is saved as the list of its fields
            yield f"has {len(saved)} fields in {place[:-1]}, where {len(read)} belong"
        for both in zip(saved, read, strict=False):
            yield from _mismatches(*both, place)


def _rename(saved: Saved, **new_names: str) -> None:
    for old, new in new_names.items():
        saved[new] = saved.pop(old)


def _from_format_1(saved: Saved) -> None:
    _rename(saved, inboxes="buffers", gauges="aggregators")
    _rename(saved["learner"]["search"], flicker="load_fluctuation")
    for minute in saved["minutes"]:
        _rename(minute, stretches="segments")
    for party in saved["learner"]["parties"]:
        _rename(party, evidence="pairs")
        for estimate in party["estimates"]:
            _rename(estimate, doubt="added_sd", plausibility="log_evidence")


def _from_format_2(saved: Saved) -> None:
    """Format 3 adds what real loads need."""
    saved["magnitudes"] = asdict(MagnitudeLearner())
    fluctuation = saved["learner"]["search"]["load_fluctuation"]
    fluctuation["jumps_a"] = list(_encode(np.tile(_decode(np.ndarray, fluctuation["jumps_a"]), 2)))
    for buffer in saved["buffers"]:
        buffer |= {"screened": saved["done"], "last_wild": _encode(np.empty(0))}
    for minute in saved["minutes"]:
        minute["wild"], minute["meters"] = [], None
        for segment in minute["segments"]:
            segment["fast"] = []
            segment["unbalance"] = _no_unbalance(segment["i1"])
    if tail := saved["learner"]["search"]["tail"]:
        tail["unbalance"] = _no_unbalance(tail["i1"], 2)
    for party in saved["learner"]["parties"]:
        party["asymmetry"], party["calm_s"] = None, np.inf
        if party["pairs"]:
            facts = _decode(np.ndarray, party["pairs"]["facts"])
            party["pairs"]["facts"] = list(_encode(np.pad(facts, ((0, 0), (0, 6)))))  # zero: balanced
        party["states"], party["jumped_at"] = asdict(SupplyStates()), -np.inf
        if party["fluctuations"]:
            party["fluctuations"] |= {"largest": None, "load_s": (0.0, 0.0), "own": None}
        for estimate in party["estimates"]:
            estimate["z1_covariance"] = estimate["z1_precision"] = _encode(np.zeros((2, 2)))
            estimate |= {"failed_check": "", "usual_fifth": 0.0, "shortlist": []}
        party["cross_moments"] = party["regression"] = party["past_noise"] = None
        if not party["is_utility"]:
            party["estimates"] = []  # they have no terms for rectifiers, and follow from the pairs
            if (
                party["pairs"] and saved["learner"]["angles"]
            ):  # zero stands for the mean of the sides, which was not kept
                change = _decode(np.ndarray, party["pairs"]["values"])
                party["pairs"]["values"] = list(_encode(np.concatenate([change, 0 * change], axis=1)))
    for minute in saved["minutes"]:
        for segment in minute["segments"]:
            products = _decode(np.ndarray, segment["products"])
            segment["phasors"] = list(_encode(0 * products[..., 0]))  # so the open window has less coupling


def _from_format_3(saved: Saved) -> None:
    """Format 4 adds the parties' routines and the supply's steps, both empty. The week's range is kept."""
    saved["watch"]["polarity"]["steps"] = _encode(np.zeros((0, 2), np.complex128))
    unknown = _encode(np.full(HIGHEST_ORDER + 1, np.nan))
    for watch in saved["board"]["shifts"]:
        watch |= {"routine": asdict(Routine()), "clock": None, "is_trend": False, "has_states": False}
        watch["changed_at"] = watch["excused_at"] = -np.inf
        for window in watch["recent"]:
            window["share_pct"] = window["bus_pct"] = unknown
        for day in watch["days"]:
            low, was_tracked = _decode(np.ndarray, day["low"]), _decode(np.ndarray, day["high"]) > 0
            day["low"] = _encode(np.where(was_tracked, low, np.inf))  # zero stood for an idle order
            day["minutes"], day["idle_pct"] = _encode(was_tracked * float(day["minutes"])), unknown


def _no_unbalance(i1: Any, *axes: int) -> list[Any]:
    return list(_encode(np.zeros((*i1[1], *axes, 2), np.complex128)))


_MIGRATIONS: dict[int, Callable[[Saved], None]] = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}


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
