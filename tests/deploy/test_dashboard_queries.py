"""Every query of the dashboards, on an InfluxDB that two daemons filled."""

import asyncio
import json
import math
import re
import socket
import time
from dataclasses import replace

import pytest

from harmd.config import load_settings
from harmd.daemon import Daemon
from harmd.simulator.export import site_toml
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM, Load
from tests.deploy.grafana import BOARDS, interpolate
from tests.servers import InfluxDB, fetch
from tests.waiting import until

pytestmark = pytest.mark.slow

MARKUP = '<b>A&B "x", =1+1</b>'
BUS = r"O'Neil/11 kV \ (a|b) \/.*$/ OR 1=1 --"
MISWIRED_BUS = "O'Neil"  # the start of the other's name, which a loose match would take in
INSTANCE = f"{MARKUP} it's C:\\harmd"
LENGTH_S = 2400
START = (time.time() - LENGTH_S) // 600 * 600 - 600
ORDERS = (1, 3, 5, 7, 11)


class Played:
    name = "simulator"

    def __init__(self, batches):
        self.batches = batches

    async def run(self, inlet):
        for frames in self.batches:
            inlet.accept(frames)


def daemon(folder, bus, influx, batches):
    folder.mkdir()
    tables = site_toml(STADIUM).replace(json.dumps(STADIUM.bus.name), json.dumps(bus))
    tables = tables.replace('"stadium"', json.dumps(MARKUP))
    (folder / "site.toml").write_text(f"{tables}[web]\nport = 0\n[influx]\nhealth_interval_s = 1\n{influx}")
    return Daemon(load_settings(folder / "site.toml"), [Played(batches)])


def unswitched(customer):
    return replace(customer, loads=tuple(replace(load, schedule=Load.schedule) for load in customer.loads))


async def fill(folder, server):
    """One bus is sound. On the other no load steps, so shares are assumed, and a CT is reversed at first."""
    sound = replace(STADIUM, orders=ORDERS)
    whole = Simulation(sound, start=START)
    still = replace(sound, customers=tuple(map(unswitched, sound.customers)))
    faulty = Simulation(still.with_meter("factory-feeder", reversed_cts=(1,)), start=START)
    url = f'url = "{server.url}"\n'
    mended = [*faulty.frames(600), *Simulation(still, start=START).frames(LENGTH_S + 60, 600)]
    daemons = [
        daemon(folder / "a", BUS, f"{url}instance = {json.dumps(INSTANCE)}", whole.frames(LENGTH_S + 60)),
        daemon(folder / "b", MISWIRED_BUS, url, mended),
    ]
    stop = asyncio.Event()
    running = asyncio.gather(*(each.run(stop) for each in daemons))

    def is_full():
        windows = server.query(f'SELECT * FROM "window" WHERE time = {START + LENGTH_S:.0f}s')
        beats = server.query("SELECT count(uptime_s) FROM daemon GROUP BY instance")
        delivered = len(windows) == 2 and not any(each.health()["outbox"]["pending"] for each in daemons)
        delivered &= len(server.query("SELECT count(verdict) FROM compliance GROUP BY bus")) == 2
        return running.done() or (delivered and [row["count"] > 2 for row in beats] == [True, True])

    try:
        await until(is_full, every_s=0.2)
    finally:
        stop.set()
        await running


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        asyncio.run(fill(tmp_path_factory.mktemp("daemons"), server))
        yield server


def on_offer(server, variable, chosen, database="harmd"):
    if variable["type"] == "custom":
        return variable["query"].split(",")
    rows = server.query(interpolate(variable["query"], chosen, START, time.time()), database)
    return list(dict.fromkeys(each["value"] for each in [*variable.get("staticOptions", []), *rows]))


def options(server, board, **picks):
    """Each variable's choices, and what is chosen: the pick, else all, the default or the first."""
    offered, chosen = {}, {}
    for variable in board["templating"]["list"]:
        name, default = variable["name"], variable.get("current", {}).get("value")
        offered[name] = on_offer(server, variable, chosen)
        assert offered[name], variable["query"]
        chosen[name] = picks.get(name) or (
            offered[name] if default == "$__all" else [default or offered[name][0]]
        )
        assert set(chosen[name]) <= set(offered[name])
    return offered, chosen


def ask(server, query, chosen, panel=None):
    """The rows that hold a value. A panel of the present is asked as the last window closes."""
    panel, span = panel or {}, (START, time.time())
    if "timeFrom" in panel:
        span = (START + LENGTH_S - 60 * int(panel["timeFrom"].removesuffix("m")), START + LENGTH_S)
    interval = panel.get("interval", "")
    if interval == "1m":  # the daemons ran for seconds, and reported every second
        span, interval = (time.time() - 300, time.time()), "1s"
    rows = server.query(interpolate(query, chosen, *span, interval))
    tags = re.findall(r'"(\w+)"', query.partition("GROUP BY")[2])
    return [row for row in rows if any(row[key] is not None for key in row.keys() - {"time", *tags})]


def panel_titled(title, board="harmd-bus"):
    (panel,) = (panel for panel in BOARDS[board]["panels"] if panel["title"] == title)
    return panel


PANELS = {
    f"{uid}: {panel['title']}": (board, panel) for uid, board in BOARDS.items() for panel in board["panels"]
}


@pytest.mark.parametrize(("board", "panel"), PANELS.values(), ids=PANELS)
def test_every_panel_gets_data_in_every_column(filled, board, panel):
    """Not every bus has alerts, nor every order an assumed share, so each is tried."""
    offered, chosen = options(filled, board)
    picks = [
        {"bus": [bus], "order": [order]}
        for bus in offered.get("bus", [""])
        for order in offered.get("order", [""])
    ]
    for target in panel["targets"]:
        rows = [row for pick in picks for row in ask(filled, target["query"], chosen | pick, panel)]
        assert rows, target["query"]
        filled_columns = {key for row in rows for key, value in row.items() if value is not None}
        assert set(rows[0]) - filled_columns <= ({"order"} if '"alert"' in target["query"] else set())
        named = {panel["options"].get("xField"), panel["options"].get("colorByField")} - {None}
        assert named | set(re.findall(r"\$tag_(\w+)", target.get("alias", ""))) <= filled_columns


@pytest.mark.parametrize("uid", ["harmd-bus", "harmd-buses"])
def test_a_wiring_fault_is_marked_when_raised_and_when_cleared(filled, uid):
    _, chosen = options(filled, BOARDS[uid], bus=[MISWIRED_BUS])
    for mark, state in zip(BOARDS[uid]["annotations"]["list"], ("raised", "cleared"), strict=True):
        target = mark["target"]
        rows = ask(filled, target["query"], chosen)
        assert all(None not in row.values() for row in rows), "Grafana would drop the mark"
        assert ("wiring", "factory", state) in [
            (r[target["textColumn"]], r["subject"], r["state"]) for r in rows
        ]
        assert set(target["tagsColumn"].split(",")) <= set(rows[0])


@pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)
def test_the_defaults_are_on_offer_before_the_first_window(filled, board):
    filled.query("CREATE DATABASE empty")
    for variable in board["templating"]["list"]:
        default = variable.get("current", {}).get("value", "$__all")
        assert default == "$__all" or default in on_offer(filled, variable, {"bus": [""]}, "empty")
        assert variable["type"] == "custom" or variable["refresh"] == 2


def test_a_dead_bus_keeps_its_standing_alert(filled):
    filled.query("CREATE DATABASE dead")
    point = f'alert,bus=gone,kind=silent_meter state="raised",message="m" {START - 90 * 86400:.0f}'
    fetch(f"{filled.url}/write?db=dead&precision=s", body=point)
    bus, _, age = BOARDS["harmd-buses"]["templating"]["list"]
    query = panel_titled("Active alerts", "harmd-buses")["targets"][0]["query"]
    query = query.replace("${bus:regex}", bus["allValue"])  # Grafana does not escape it
    found = [
        filled.query(interpolate(query, {"alert_age": [span]}, 0, 0), "dead")
        for span in age["query"].split(",")
    ]
    assert [len(rows) for rows in found] == [1, 0, 0]


TABLES = {name: pair for name, pair in PANELS.items() if pair[1]["type"] == "table"}


@pytest.mark.parametrize(("board", "panel"), TABLES.values(), ids=TABLES)
def test_every_column_of_a_table_has_its_place(filled, board, panel):
    offered, chosen = options(filled, board)
    rows = ask(filled, panel["targets"][0]["query"], chosen | {"bus": offered.get("bus")}, panel)
    step = panel["transformations"][-1]
    places = step["options"]["indexByName"]
    assert step["id"] == "organize"
    assert set(places) == set(rows[0]) - {"time"} | {"Time"}
    assert list(places.values()) == list(range(len(places)))


def test_awkward_names_are_offered_and_match_themselves_alone(filled):
    offered, chosen = options(filled, BOARDS["harmd-bus"], bus=[BUS])
    assert set(offered["bus"]) == {BUS, MISWIRED_BUS}
    assert MARKUP in offered["party"]
    buses = panel_titled("Buses", "harmd-buses")["targets"][0]["query"]
    for pick in ([BUS], [MISWIRED_BUS], offered["bus"]):
        assert {row["bus"] for row in ask(filled, buses, {"bus": pick})} == set(pick)
    shares = panel_titled("Shares of order $order")
    rows = ask(filled, shares["targets"][0]["query"], chosen | {"party": [MARKUP]}, shares)
    assert {row["party"] for row in rows} == {MARKUP}


def test_the_present_is_one_row_for_each_party_and_sums_to_the_whole(filled):
    offered, chosen = options(filled, BOARDS["harmd-bus"], bus=[BUS], order=["5"])
    panel = panel_titled("Shares now, with their 95 % intervals")
    rows = ask(filled, panel["targets"][0]["query"], chosen, panel)
    assert sorted(row["party"] for row in rows) == sorted(offered["party"])
    assert {row["time"] for row in rows} == {START + LENGTH_S}
    assert sum(row["share_pct"] for row in rows) == pytest.approx(100, abs=0.5)


def test_the_utility_s_bars_are_its_true_impedance(filled):
    _, chosen = options(filled, BOARDS["harmd-bus"], bus=[BUS], party=["utility"])
    panel = panel_titled("$party: impedance by order")
    drawn = {row["order"]: row["z_ohm"] for row in ask(filled, panel["targets"][0]["query"], chosen, panel)}
    truth = Simulation(replace(STADIUM, orders=ORDERS), start=START).truth(START + LENGTH_S)
    for order in (5, 7):
        assert math.isclose(drawn[str(order)], abs(truth.impedance_ohm("utility", order)), rel_tol=0.15)


def test_each_process_reports_its_own_health(filled):
    offered, _ = options(filled, BOARDS["harmd-health"])
    (unnamed,) = set(offered["instance"]) - {INSTANCE}
    assert re.fullmatch(rf"{re.escape(socket.gethostname())}:[1-9]\d+", unnamed)
    meters = filled.query("SELECT last(readings) FROM meter GROUP BY instance, meter")
    assert [row["last"] for row in meters] == [(LENGTH_S + 60) / STADIUM.period_s] * 6
