"""The code's own words stay out of what people read."""

import re
from html import unescape
from typing import get_args

import pytest
from typer.main import get_command

from harmd.cli import app
from harmd.config.alerts import Kind
from harmd.core.results import Alert, Compliance, Results
from harmd.quality.limits.breaches import verdict_title
from harmd.report.findings import alert_title
from tests.web import crowd
from tests.web.rows import NOON, bus, words
from tests.web.test_server import get

JARGON = re.compile(r"\b(pairs?|standing|sinks?|engines?|insufficient|outbox)\b(?!\.csv)", re.IGNORECASE)
END = NOON + 72 * 600
UNDECIDED = Compliance(
    END, "pcc", "", "EN 50160", "voltage", "L1", "5", "weekly_p95", 2.6, 6.0, "insufficient", NOON, 7.0,
    "sourced", "too little data",
)  # fmt: skip


def jargon(text):
    return [text[max(found.start() - 40, 0) : found.end() + 40] for found in JARGON.finditer(text)]


def read(html):
    """The text, and what a pointer or a screen reader brings out."""
    bare = re.sub(r"(?s)<script.*?</script>", "", html)
    labels = re.findall(r'\b(?:title|aria-label|alt|placeholder)="([^"]*)"', bare)
    return " ".join([words(bare), *map(unescape, labels)])


def helps(command):
    yield command.help or ""
    yield from (getattr(parameter, "help", None) or "" for parameter in command.params)
    for each in getattr(command, "commands", {}).values():
        yield from helps(each)


async def test_the_page_the_report_and_the_help_use_a_readers_words(start, store):
    crowd.fill(store)
    store.write(Results(compliance=[UNDECIDED]))
    address = await start(crowd.BUS, bus("north"))
    paths = (
        "",
        "?bus=pcc",
        "?bus=pcc&why=stadium&order=5",
        "report?bus=pcc",
        "report?bus=pcc&customer=stadium",
    )
    replies = [await get(address + path) for path in paths]
    assert {status for status, _ in replies} == {200}
    _, page, why, report, _ = shown = [read(html) for _, html in replies]
    helped = " ".join(helps(get_command(app)))
    kinds = " ".join(
        alert_title(Alert(END, "pcc", "", kind, "", "raised", ""), crowd.BUS) for kind in get_args(Kind)
    )
    assert all(each in page for each in ("active alerts", "load step", "too little data"))
    assert "load step" in why and "load step" in report and "meters and outputs" in helped
    assert jargon(" ".join([*shown, helped, kinds])) == []


@pytest.mark.parametrize(
    ("verdict", "note", "shown"),
    [
        ("insufficient", "IL 80 A from demand_a; too little data", "too little data"),
        ("insufficient", "a total cannot pass without order 5", "no verdict"),
        ("insufficient", "too little data; its meter had a wiring fault for 2 days", "no verdict"),
        ("fail", "", "fail"),
    ],
)
def test_too_little_data_is_named_only_where_it_is_the_cause(verdict, note, shown):
    assert verdict_title(UNDECIDED._replace(verdict=verdict, note=note)) == shown
