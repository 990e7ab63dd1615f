import asyncio
import json
import logging
import re
import ssl
import subprocess
from urllib.parse import unquote

import aiomqtt
import pytest
from structlog.testing import capture_logs

from harmd.commands.check.outputs import check_notifier
from harmd.commands.check.remarks import Grade
from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.sinks.notify.build import build_senders
from harmd.sinks.notify.sender import AlertMessage, SendError
from harmd.web.metrics import exposition
from tests.servers import HOST, Mosquitto, free_port
from tests.sinks.notify.receivers import ODD, Hook, MailServer, alert, configure, notify, running
from tests.waiting import until

SHIFT, TOKEN = "contribution_shift", "t0ken-of-the-hook"


def senders(folder, tables):
    return build_senders(load_settings(configure(folder, tables)))


def state(daemon, name):
    return daemon.health()["notifiers"][name]


async def test_an_alert_reaches_every_kind_of_receiver_with_its_names_as_text(tmp_path, mosquitto):
    async with Hook() as hook, MailServer() as smtp, aiomqtt.Client(HOST, mosquitto.port) as client:
        await client.subscribe("harmd/alert/+/+", qos=1)
        tables = (
            f"[mqtt]\nport = {mosquitto.port}\n"
            + notify("scada", "mqtt")
            + notify("hook", "webhook", hook.url)
        )
        tables += notify("plain", "apprise", smtp.url) + notify("html", "apprise", smtp.url + "&format=html")
        with capture_logs() as logs:
            async with running(configure(tmp_path, tables)) as (_, store):
                store(alert(bus=ODD, party=ODD, at=1772431800.0))
                await until(lambda: hook.bodies and len(smtp.mails) == 2)
                published = await anext(aiter(client.messages))
    (body,) = hook.bodies
    assert body == json.loads(published.payload)
    assert body == alert(bus=ODD, party=ODD)._asdict() | {
        "time": "2026-03-02T06:10:00Z",
        "held": False,
        "id": hook.requests[0].headers["Idempotency-Key"],
    }
    assert [unquote(level) for level in published.topic.value.split("/")] == ["harmd", "alert", SHIFT, ODD]
    html, plain = sorted(smtp.mails, key=lambda mail: mail.get_body(("html",)) is None)
    assert plain["Subject"] == "harmd: contribution shift raised"
    assert f"Party: {ODD}" in plain.get_content().replace("\u200b", "")
    markup = html.get_body(("html",)).get_content()
    assert "&lt;b&gt;A&amp;B" in markup and "<b>" not in markup
    assert [(line["bus"], line["state"]) for line in logs if line["event"] == "alert"] == [(ODD, "raised")]


async def test_chat_markup_is_escaped_and_calls_nobody(tmp_path):
    async with Hook() as hook:
        url = f"rocket://web/token@{HOST}:{hook.port}/#alerts?mode=webhook"
        ((_, sender),) = senders(tmp_path, notify("chat", "apprise", url))
        await sender.send(AlertMessage(alert(party="*big* [a](b) @everyone")))
    text = hook.bodies[0]["text"]
    assert r"\*big\* \[a\]" in text and "@everyone" not in text


@pytest.mark.virtual_time
@pytest.mark.slow
async def test_dead_receivers_hold_up_no_other_and_lose_nothing_over_a_restart(tmp_path):
    smtp = MailServer()
    async with Hook() as good, Hook() as failing, Hook() as hanging:
        failing.status = 503
        hanging.open.clear()
        tables = notify("hanging", "webhook", hanging.url, "timeout_s = 60\n") + notify(
            "mail", "apprise", smtp.url
        )
        tables += notify("failing", "webhook", failing.url) + notify("good", "webhook", good.url)
        config = configure(tmp_path, tables)
        async with running(config) as (daemon, store):
            store(alert(), alert("cleared"))
            await until(lambda: len(good.bodies) == 2 and len(failing.requests) > 2)
            await until(lambda: state(daemon, "mail")["failing_s"] and state(daemon, "failing")["failing_s"])
            health = daemon.health()
            assert any(re.match('notifier "failing".*503', problem) for problem in health["problems"])
            assert b'harmd_notifier_pending_alerts{notifier="failing"} 2.0' in exposition(health)
            assert b'harmd_notifier_sent_total{notifier="good"} 2.0' in exposition(health)
            asyncio.get_running_loop().call_later(0.3, hanging.open.set)  # while the daemon is stopping
        failing.status = 200
        async with smtp, running(config) as (daemon, _):
            await until(lambda: len(failing.bodies) == len(smtp.mails) == 2)
    assert good.seen == failing.seen == hanging.seen == [(SHIFT, "raised"), (SHIFT, "cleared")]
    assert len(smtp.mails) == 2 and not daemon.health()["problems"]


async def test_a_new_notifier_gets_only_what_stands_and_what_it_asks_for(tmp_path):
    async with running(configure(tmp_path)) as (_, store):
        store(alert(), alert("cleared"), alert(kind="wiring"), alert(kind="wiring", bus="removed"))
    async with Hook() as every, Hook() as picky:
        picks = "buses = ['pcc']\nkinds = ['resonance']\n"
        tables = notify("every", "webhook", every.url) + notify("picky", "webhook", picky.url, picks)
        async with running(configure(tmp_path, tables)) as (_, store):
            await until(lambda: every.bodies)
            store(alert("cleared", "wiring"), alert(kind="resonance", bus=ODD), alert(kind="resonance"))
            await until(lambda: len(every.bodies) == 4)
    assert every.seen == [("wiring", "raised"), ("wiring", "cleared"), *[("resonance", "raised")] * 2]
    assert [(body["kind"], body["bus"]) for body in picky.bodies] == [("resonance", "pcc")]


@pytest.mark.parametrize("kind", ["webhook", "apprise"])
async def test_secrets_come_from_the_environment_and_go_nowhere_else(tmp_path, monkeypatch, caplog, kind):
    monkeypatch.setenv("HOOK_TOKEN", TOKEN)
    async with Hook() as hook, Hook() as elsewhere:
        hook.status, hook.headers = 307, {"Location": elsewhere.url}
        if kind == "webhook":
            header = "headers = {X-Key = '${HOOK_TOKEN}'}\n"
            table = notify("hook", kind, hook.url + "/${HOOK_TOKEN}", header)
        else:
            table = notify("hook", kind, f"json://{HOST}:{hook.port}/${{HOOK_TOKEN}}?+X-Key=${{HOOK_TOKEN}}")
        with capture_logs() as logs:
            async with running(configure(tmp_path, table)) as (daemon, store):
                store(alert())
                (problem,) = await until(lambda: daemon.health()["problems"])
    assert (hook.requests[0].path, hook.requests[0].headers["X-Key"]) == (f"/{TOKEN}", TOKEN)
    assert "307" in problem and not elsewhere.requests
    assert TOKEN not in f"{logs} {daemon.health()} {caplog.text}"


async def test_a_webhook_over_tls_needs_its_authority(tmp_path):
    command = "openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out ca.pem -subj /CN=hook -addext"
    arguments = [*command.split(), f"subjectAltName=IP:{HOST}"]
    await asyncio.to_thread(subprocess.run, arguments, cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key.pem")
    async with Hook(tls) as hook:
        tables = notify("a", "webhook", hook.url) + notify("b", "webhook", hook.url, "ca_file = 'ca.pem'\n")
        (_, stranger), (_, trusting) = senders(tmp_path, tables)
        for attempt in (stranger.probe(), stranger.send(AlertMessage(alert()))):
            with pytest.raises(SendError, match="certificate is not accepted"):
                await attempt
        await trusting.send(AlertMessage(alert()))
    assert len(hook.requests) == 1


async def test_a_failed_mail_has_a_cause_however_quiet_the_log(tmp_path, caplog):
    caplog.set_level(logging.ERROR)
    ((_, sender),) = senders(tmp_path, notify("mail", "apprise", MailServer().url))
    with pytest.raises(SendError, match="Connection error"):
        await sender.send(AlertMessage(alert()))


async def test_a_message_that_the_broker_refuses_is_not_taken_for_sent(tmp_path):
    class ReadOnly(Mosquitto):
        def arguments(self):
            _, config = arguments = super().arguments()
            (self.folder / "acl").write_text("topic read #\n")
            config.write_text(config.read_text() + f"acl_file {self.folder}/acl\n")
            return arguments

    with ReadOnly(tmp_path) as broker:
        ((_, sender),) = senders(tmp_path, f"[mqtt]\nport = {broker.port}\n" + notify("scada", "mqtt"))
        with pytest.raises(SendError, match="Not authorized"):
            await sender.send(AlertMessage(alert()))


async def test_a_stuck_outbox_is_told_once_over_a_restart_and_clears(tmp_path, influxdb):
    influxdb.kill()
    async with Hook() as hook:
        tables = f"[influx]\nurl = '{influxdb.url}'\n[alerts]\nstuck_outbox_s = 1\n"
        config = configure(tmp_path, tables + notify("hook", "webhook", hook.url, "buses = ['pcc']\n"))
        async with running(config) as (_, store):
            store(alert(bus=ODD))
            await until(lambda: hook.bodies)
        async with running(config) as (daemon, _):
            await until(lambda: daemon.health()["outbox"]["failing_s"] > 2.2)
            assert hook.seen == [("stuck_outbox", "raised")]
            await asyncio.to_thread(influxdb.start)
            await until(lambda: len(hook.bodies) == 2)
    assert hook.seen == [("stuck_outbox", "raised"), ("stuck_outbox", "cleared")]
    stored = influxdb.query("SELECT state FROM alert WHERE kind = 'stuck_outbox'")
    assert [row["state"] for row in stored] == ["raised", "cleared"]


async def test_check_sends_a_message_only_when_asked(tmp_path, mosquitto):
    async with Hook() as hook, MailServer() as smtp:
        tables = (
            f"[mqtt]\nport = {mosquitto.port}\n"
            + notify("scada", "mqtt")
            + notify("hook", "webhook", hook.url)
        )
        tables += notify("mail", "apprise", smtp.url) + notify(
            "gone", "webhook", f"http://{HOST}:{free_port()}"
        )
        for send_test, verdict in ((False, Grade.NOTE), (True, Grade.OK)):
            report = [await check_notifier(*each, send_test, 60) for each in senders(tmp_path, tables)]
            assert [subject.remarks[0].grade for subject in report] == [*[verdict] * 3, Grade.WRONG]
            assert len(hook.bodies) == len(smtp.mails) == send_test


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (notify("a", "webhook"), "needs a url"),
        (notify("a", "webhook", f"ftp://{HOST}/{TOKEN}"), "expected an address"),
        (notify("a", "webhook", "${NO_SUCH_HOOK}"), "NO_SUCH_HOOK is not set"),
        (notify("a", "webhook", f"http://{HOST}", 'headers = {A = "b\\nC: d"}\n'), "line break"),
        (notify("a", "webhook", f"http://u:{TOKEN}@{HOST}", "headers = {authorization = 'x'}\n"), "not both"),
        (notify("a", "webhook", f"https://{HOST}", "ca_file = 'none.pem'\n"), "PEM"),
        (notify("a", "apprise", f"pigeon://{TOKEN}"), "apprise cannot use it"),
        (notify("a", "mqtt", f"http://{HOST}"), "does not use url"),
        (notify("a", "mqtt", more="topic = 'a/#'\n"), "a topic needs"),
        (notify("a", "mqtt", more="buses = ['pc']\n"), 'Did you mean "pcc"'),
        (notify("a", "mqtt", more="kinds = ['resonanse']\n"), 'Did you mean "resonance"'),
        (notify("a", "mqtt") * 2, "each needs its own"),
        ("[[mute]]\nparty = 'stadum'\nuntil = 2030-01-01T00:00:00Z\n", 'Did you mean "stadium"'),
        ("[[mute]]\nuntil = 2030-01-01T00:00:00\n", "timezone"),
        ("[[mute]]\nbus = 'pcc'\n", "until: missing"),
    ],
)
def test_bad_settings_are_named_without_their_secrets(tmp_path, tables, words):
    with pytest.raises(InputError, match=words) as caught:
        senders(tmp_path, tables)
    assert TOKEN not in str(caught.value)
