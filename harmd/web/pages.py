"""Views of buses, as HTML. Jinja2 escapes every value, and no template marks one as safe."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version

import jinja2

from harmd import findings
from harmd.clock import iso
from harmd.engine.site import UNMETERED, Bus
from harmd.findings import Finding
from harmd.web.bars import Axis
from harmd.web.views import BusView

CHARTED_HARMONICS = 3  # with THD they fill two rows of a desktop screen; the table below has the rest
PARTY_COLOURS = 7  # the .party-N classes in page.css


def _minute(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M} UTC"


def _duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("hours", 3600)):
        if seconds >= 2 * length_s:
            return f"{int(seconds // length_s)} {unit}"
    return f"{int(seconds // 60)} minutes"


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("harmd.web"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_templates.globals["version"] = version("harmd")
_templates.filters.update(
    share=findings.share,
    level=findings.level,
    interval=findings.interval,
    iso=iso,
    minute=_minute,
    duration=_duration,
)


def bus_page(view: BusView, now: float, health: Mapping[str, object]) -> str:
    charts = {} if view.finding is None else _charts(view.bus, view.finding)
    return _templates.get_template("bus.html").render(charts, view=view, now=now, health=health)


def buses_page(views: Sequence[BusView], now: float, health: Mapping[str, object]) -> str:
    return _templates.get_template("buses.html").render(views=views, now=now, health=health)


def problem_page(message: str) -> str:
    return _templates.get_template("problem.html").render(message=message, health={"status": "ok"})


def login_page(*, refused: bool) -> str:
    return _templates.get_template("login.html").render(refused=refused, health={"status": "ok"})


def _charts(bus: Bus, finding: Finding) -> dict[str, object]:
    charted = finding.highlights(CHARTED_HARMONICS)
    axis = Axis.holding(row for order in charted for row in order.shares)
    return {"charted": charted, "axis": axis, "colours": _colours(bus, finding)}


def _colours(bus: Bus, finding: Finding) -> dict[str, str]:
    """The parties to show, in configured order, so that none moves or changes colour with its rank."""
    present = {row.party for order in finding.orders for row in order.shares}
    configured = [party.name for party in bus.parties]
    names = [*configured, *sorted(present - {*configured, UNMETERED})]
    colours = {name: str(place % PARTY_COLOURS) for place, name in enumerate(names)} | {UNMETERED: "none"}
    return {name: colour for name, colour in colours.items() if name in present}
