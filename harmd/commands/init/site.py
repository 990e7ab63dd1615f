"""Asks for what is missing, listens to the meters, and writes and checks their site.toml."""

import asyncio
import logging
import math
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
import typer

from harmd.commands.check.site import run_check
from harmd.commands.init.addresses import FORMS, MeterAddress, parse_addresses
from harmd.commands.init.devices import GIVES, FoundMeter, identify_all
from harmd.config import Settings
from harmd.config.examples import example_names, example_text
from harmd.config.inference import IN_SETTINGS, NO_INCOMER, Given, Hertz, InferredBus, Readings, infer_site
from harmd.config.meters import MeterSettings
from harmd.config.settings import LogSettings
from harmd.config.writing import assumptions, live_site
from harmd.core.errors import InputError, RunError
from harmd.core.frames import Frames
from harmd.core.site import Wiring
from harmd.logs import configure_logs
from harmd.sources.build import build_sources

Answer = TypeVar("Answer")

CHECK_S = 15  # as `harmd check` waits by default
BUS_NAME = "pcc"  # as in the examples
LEADING_KEYS = ("name", "source")


def write_example(name: str, path: Path) -> None:
    _create(path, example_text(name))
    typer.echo(f"The example is in {path}. Describe your own site in it.")


def run_init(typed: Sequence[str], given: Given, path: Path, seconds: float) -> int:
    """Returns how many things look wrong to the check."""
    can_ask = sys.stdin is not None and sys.stdin.isatty()
    _refuse_the_place(path)
    if not typed and not can_ask:
        raise InputError(
            f"there is no terminal to ask on. Give --meter ADDRESS for each meter:\n{FORMS}\n"
            f"Or give --example NAME, with one of {', '.join(example_names())}."
        )
    addresses = parse_addresses(typed or _ask_addresses())
    configure_logs("error", LogSettings().format)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # most reads of a wrong profile are refused
    typer.echo("Trying each address...")
    findings = asyncio.run(identify_all(addresses))
    for untried in {each.untried for each in findings} - {""}:
        typer.echo(f"  {untried}")
    found = [_choose(each.address, each.ways, can_ask) for each in findings]
    for each in found:
        hertz = "" if math.isnan(each.frequency_hz) else f", at {each.frequency_hz:.2f} Hz"
        typer.echo(f'  "{each.meter.name}": {each.label}, with {GIVES[each.detail]}{hertz}: {each.reason}.')
    typer.echo(f"Reading the meters for {seconds:g} s...")
    readings = asyncio.run(_Sampler().listen([each.meter for each in found], given.wiring, seconds))
    buses = _settle(readings, found, given, can_ask)
    heading = f"Written by `harmd init`. After any change, run: harmd check --config {path}"
    tables = [(_table(each.meter), f"it gives {GIVES[each.detail]}: {each.reason}") for each in found]
    _create(path, live_site(buses, heading, tables))
    typer.echo("\n".join([*assumptions(buses), f"That is written in {path}. Checking it...", ""]))
    wrong = run_check(path, None, CHECK_S, False)
    then = f"Mend that in {path}, and run: harmd check" if wrong else "Start the daemon with: harmd run"
    typer.echo(f"{then} --config {path}")
    return wrong


# The file


def _refuse_the_place(path: Path) -> None:
    """Before the user has answered any question."""
    if os.path.lexists(path):
        raise InputError(f"{path}: it exists, and `harmd init` replaces nothing. Choose another with --out.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder is missing or read-only. Choose another place with --out.")


def _create(path: Path, text: str) -> None:
    _refuse_the_place(path)
    is_ours = False
    try:
        with path.open("x", encoding="utf-8", errors="replace") as file:
            is_ours = True
            file.write(text)
    except OSError as error:
        if is_ours:
            path.unlink()
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another with --out.") from None


def _table(meter: MeterSettings) -> dict[str, Any]:
    keys = {key: getattr(meter, key) for key in LEADING_KEYS} | meter.model_dump(exclude_unset=True)
    return {
        key: str(value) if isinstance(value, Path) else value for key, value in keys.items() if value != ()
    }


# The readings


class _Sampler:
    """An inlet. A reading gets the time of its arrival, as no meter's clock has been checked yet.

    A meter's first is what it held at the start, so even the slowest has one time in common with the others.
    """

    def __init__(self) -> None:
        self._readings: dict[str, list[Frames]] = {}
        self._faults: dict[str, str] = {}
        self._start = time.time()

    def accept(self, frames: Frames) -> None:
        if len(frames):
            earlier = self._readings[frames.meter]
            arrival = time.time() if earlier else self._start
            earlier.append(replace(frames, time=frames.time - frames.time[-1] + arrival))

    def refuse(self, meter: str, reason: str, detail: str) -> None:
        self._faults[meter] = detail

    def report(self, source: str, fault: str) -> None:
        """Each meter's own fault says more."""

    async def room(self) -> None:
        await asyncio.sleep(0)

    async def listen(
        self, meters: Sequence[MeterSettings], wiring: Wiring | None, seconds: float
    ) -> Readings:
        """Through the daemon's own sources. Raises RunError unless every meter gives a reading."""
        self._readings = {meter.name: [] for meter in meters}
        parties = [
            {"name": f"{n}", "role": "customer", "meter": name} for n, name in enumerate(self._readings)
        ]
        # The sources need a bus. A three-wire one admits every way of connecting a meter.
        bus = {"name": "bus", "nominal_kv": 1, "wiring": wiring or "3-wire", "party": parties}
        sources = build_sources(Settings.model_validate({"bus": [bus], "meter": meters}), passing=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), asyncio.TaskGroup() as tasks:
                for source in sources:
                    tasks.create_task(source.run(self))
        late = f"no reading came in {seconds:g} s; raise --seconds"
        if silent := [f'"{m}": {self._faults.get(m, late)}.' for m, got in self._readings.items() if not got]:
            advice = "Nothing was written. A meter's keys go after its address, as in ,ct_ratio=400/5"
            raise RunError("\n".join([*silent, advice]))
        return self._readings


# The questions


def _ask(question: str, read: Callable[[str], Answer], default: str | None = None) -> Answer:
    """Until the answer can be read."""
    while True:
        try:
            return read(typer.prompt(question, default, show_default=bool(default)).strip())
        except InputError as error:
            typer.echo(str(error))


def _one_of(choices: Sequence[str], answer: str) -> str:
    if answer not in choices:
        raise InputError(f"Answer with one of: {', '.join(choices)}.")
    return answer


def _ask_addresses() -> list[str]:
    typer.echo(f"Give each meter's address, and then an empty line. No other is contacted.\n{FORMS}")
    typed: list[str] = []

    def checked(answer: str) -> str:
        if answer or not typed:
            parse_addresses([*typed, answer])
        return answer

    while answer := _ask(f"Meter {len(typed) + 1}", checked, ""):
        typed.append(answer)
    return typed


def _choose(address: MeterAddress, ways: Sequence[FoundMeter], can_ask: bool) -> FoundMeter:
    if len(ways) == 1:
        return ways[0]
    tie = (
        f'"{address.typed}" can be read in several ways, with different values. Its own settings tell which.'
    )
    if not can_ask:
        choices = "".join(f"\n  --meter {address.typed},{way.label}" for way in ways)
        raise InputError(f"{tie} Give one of:{choices}")
    numbered = {str(number): way for number, way in enumerate(ways, 1)}
    typer.echo("\n".join([tie, *(f"  {number}: {way.label}" for number, way in numbered.items())]))
    return replace(numbered[_ask("Which", lambda text: _one_of([*numbered], text))], reason="as chosen")


def _settle(
    readings: Readings, found: Sequence[FoundMeter], given: Given, can_ask: bool
) -> list[InferredBus]:
    """What the readings leave open is asked, and so is whether the proposed incomer is right."""
    measured: set[Hertz] = {50 if f.frequency_hz < 55 else 60 for f in found if f.frequency_hz > 0}
    between_lines = [each.meter.name for each in found if each.between_lines]
    while True:
        try:
            buses = infer_site(readings, given, measured, between_lines, name=BUS_NAME)
        except InputError as error:
            question = str(error).replace(IN_SETTINGS, "by hand, from `harmd init --example site`")
            largest = max(readings, key=lambda meter: _amperes(readings[meter]))
            if "--incomer NAME" in question:
                question += f' The largest current is that of "{largest}".'
            if "vt_ratio" in question:
                question += " Or add it to each address, as in ,vt_ratio=11000/110"
            option = re.search(r"--(incomer|nominal-kv|frequency|wiring)", question)
            if not (can_ask and option):
                raise InputError(question) from None
            typer.echo(question)
            given = _answered(given, option[1], [*readings], largest)
            continue
        if given.incomer or not can_ask:
            return buses
        proposed = [party.meter for each in buses for party in each.bus.parties if party.role == "utility"]
        typer.echo("\n".join(assumptions(buses)))
        given = _answered(given, "incomer", [*readings], ",".join(proposed) or NO_INCOMER)
        if set(given.incomer) == set(proposed or [NO_INCOMER]):
            return buses


def _amperes(batches: Sequence[Frames]) -> float:
    return float(np.mean([np.nansum(np.abs(frames.current[-1, :, 0])) for frames in batches]))


def _answered(given: Given, option: str, meters: Sequence[str], incomer: str) -> Given:
    def read(text: str) -> Given:
        if option == "incomer":
            names = (_one_of([*meters, NO_INCOMER], name.strip()) for name in text.split(","))
            return replace(given, incomer=tuple(names))
        if option == "frequency":
            return replace(given, frequency=50 if _one_of(["50", "60"], text) == "50" else 60)
        if option == "wiring":
            wirings: dict[str, Wiring] = {wiring: wiring for wiring in get_args(Wiring)}
            return replace(given, wiring=wirings[_one_of([*wirings], text)])
        if not re.fullmatch(r"\d*\.?\d+", text):
            raise InputError("Answer with a number of kV, such as 0.4 or 11.")
        return replace(given, nominal_kv=float(text))

    if option == "incomer":
        return _ask(f'The incomer; several with commas, or "{NO_INCOMER}"', read, incomer)
    return _ask(f"--{option}", read)
