import importlib
import inspect
import pkgutil
import re
import time
from typing import get_args

import pytest
from structlog.testing import capture_logs
from typer.testing import CliRunner

import harmd.engine.alerts
from harmd.cli import app
from harmd.clock import iso
from harmd.config.alerts import Kind
from harmd.core.errors import InputError
from harmd.core.results import Results
from harmd.store.cursors import Mailbox, enrol
from harmd.store.database import Store
from harmd.store.mutes import MUTES_FILE
from harmd.store.retention import prune
from harmd.store.schema import ALERT
from tests.rows import TIME, one_of_each
from tests.sinks.notify.receivers import ODD, Hook, alert, configure, notify, running
from tests.waiting import until


def mute(config, *arguments):
    return CliRunner().invoke(app, ["mute", "-c", str(config), *arguments], catch_exceptions=False).output


def drain(mailbox, muted, now):
    told = []
    while notice := mailbox.next(muted, now):
        told.append((notice.alert.state, notice.alert.time))
        mailbox.settle(notice)
    return told


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store.sqlite") as opened:
        enrol(opened, ["duty"], ["pcc"])
        yield opened


@pytest.mark.parametrize("prompt", [True, False], ids=["as they come", "after an outage"])
@pytest.mark.parametrize(
    ("times", "told"),
    [
        ((1, 2), (1, 2)),
        ((1, 15), (1, 15)),
        ((11, 15), ()),
        ((11, 25), (11, 25)),
        ((11,), (11,)),
        ((11, 12, 13), (13,)),
        ((1, 12, 13, 14, 21), (1, 12, 21)),
    ],
)
def test_what_is_told_around_a_mute_from_10_to_20(store, prompt, times, told):
    def muted(_, at):
        return 10 <= at < 20

    mailbox, heard = Mailbox(store, "duty", lambda _: True), []
    for position, at in enumerate(times):
        store.write(Results(alerts=[alert("cleared" if position % 2 else "raised", at=at)]))
        heard += drain(mailbox, muted, at) if prompt else []
    heard += drain(mailbox, muted, 30)
    assert heard == [("cleared" if position % 2 else "raised", at) for position, at in enumerate(told)]
    assert mailbox.depth() == (0, 0)


def test_retention_spares_alerts_that_are_unsent_or_stand(store):
    results = Results(alerts=[alert(at=1), alert("cleared", at=2), alert(kind="wiring", at=3)])
    for window in range(150):
        results.windows += one_of_each(TIME + 600 * window).windows
    store.write(results)
    prune(store, "pcc", 1, 1)
    assert len(drain(Mailbox(store, "duty", lambda _: True), lambda *_: False, 0)) == 3
    prune(store, "pcc", 1, 1)
    assert [row.kind for row in store.rows(ALERT, "pcc")] == ["wiring"]


@pytest.mark.virtual_time
async def test_a_running_daemon_obeys_a_mute_and_tells_what_stands_when_it_is_lifted(tmp_path):
    async with Hook() as hook:
        config = configure(tmp_path, notify("hook", "webhook", hook.url))
        with capture_logs() as logs:
            async with running(config) as (_, store):
                assert "Mute 1" in mute(config, "--bus", "pcc", "--party", "stadium", "--for", "1h30m")
                store(alert(), alert("cleared"), alert(kind="wiring"), alert(kind="resonance", party=""))
                await until(lambda: hook.bodies)
        assert [line.get("muted") for line in logs if line["event"] == "alert"] == [True, True, True, None]
        async with running(config) as (daemon, _):
            await until(lambda: daemon.health()["notifiers"]["hook"]["held"] == 1)
            assert 'party "stadium", in force until' in mute(config, "--list")
            mute(config, "--lift", "1")
            await until(lambda: len(hook.bodies) == 2)
    assert [(body["kind"], body["held"]) for body in hook.bodies] == [("resonance", False), ("wiring", True)]
    assert mute(config, "--list") == "Nothing is muted.\n"


@pytest.mark.virtual_time
async def test_a_configured_mute_ends_by_itself_and_a_damaged_file_mutes_nothing(tmp_path):
    async with Hook() as hook:
        ends = round(time.time() + 2)
        table = f"[[mute]]\nbus = '{ODD}'\nfrom = 2020-01-01T00:00:00Z\nuntil = {iso(ends)}\n"
        async with running(configure(tmp_path, table + notify("hook", "webhook", hook.url))) as (
            daemon,
            store,
        ):
            (tmp_path / "state" / MUTES_FILE).write_text("{")
            store(alert(bus=ODD, at=ends - 2), alert())
            await until(lambda: len(hook.bodies) == 2)
            assert time.time() >= ends
            assert "damaged" in daemon.health()["problems"][0]
    assert [body["bus"] for body in hook.bodies] == ["pcc", ODD]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "do one of these"),
        ("--list --for 1h", "do one of these"),
        ("--bus pcc", "either --for or --until"),
        ("--for 90", "with a unit"),
        ("--for 999999d", "up to a year"),
        ("--until 2100-01-01T10:00", "with its zone"),
        ("--until 2020-01-01T10:00Z", "is past"),
        ("--from 2100-01-02T00:00Z --until 2100-01-01T00:00Z", "later than from"),
        ("--for 1h --bus pc", '--bus: .* Did you mean "pcc"'),
        ("--for 1h --kind wirin", '--kind: .* Did you mean "wiring"'),
        ("--for 1h --kind stuck_outbox --bus pcc", "belongs to no bus"),
        ("--lift 4", "no such mute"),
    ],
)
def test_a_mute_that_cannot_work_is_refused(tmp_path, arguments, words):
    (tmp_path / "state").mkdir()
    with pytest.raises(InputError, match=words):
        mute(configure(tmp_path), *arguments.split())
    assert not (tmp_path / "state" / MUTES_FILE).exists()


def test_every_kind_of_alert_can_be_named_in_a_filter_or_a_mute():
    found = pkgutil.iter_modules(harmd.engine.alerts.__path__, "harmd.engine.alerts.")
    names = [*(module.name for module in found), "harmd.quality.limits.breaches", "harmd.daemon.delivery"]
    sources = [inspect.getsource(importlib.import_module(name)) for name in names]
    kinds = {kind for source in sources for kind in re.findall(r'^[A-Z_]+ = "([a-z_]+)"', source, re.M)}
    assert kinds == set(get_args(Kind))
