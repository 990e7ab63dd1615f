import subprocess
import sys

import apprise
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from harmd.config.alerts import NotifySettings
from harmd.sinks.notify.apprise import COMMON, AppriseSender, service_for
from harmd.sinks.notify.sender import AlertMessage
from tests.servers import HOST
from tests.sinks.notify.receivers import alert

# Nothing is sent: these are only parsed.
ADDRESSES = {
    "email": "user:secret@127.0.0.1?from=harmd@example.org&to=duty@example.org",
    "discord": f"{'1' * 24}/{'t' * 64}",
    "google_chat": "space/key/token",
    "matrix": "user:secret@127.0.0.1/#alerts",
    "mattermost": "127.0.0.1/token",
    "ntfy": "127.0.0.1/alerts",
    "rocketchat": "user:secret@127.0.0.1/#alerts",
    "slack": "T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ/#alerts",
    "telegram": "123456789:abcdefg_hijklmnop/42",
    "workflows": "127.0.0.1:443/flow/signature",
}
URLS = [f"{scheme}://{ADDRESSES[module]}" for scheme, (module, _) in COMMON.items()]


@pytest.mark.parametrize("url", [*URLS, "json://127.0.0.1/not-common"])
def test_a_service_is_the_one_that_apprise_would_make(url):
    asset = apprise.AppriseAsset()
    ours, its = service_for(url, asset), apprise.Apprise.instantiate(url, asset=asset)
    assert (type(ours), ours.url(), ours.asset) == (type(its), its.url(), asset)


@pytest.mark.parametrize("url", ["mailto://", "slack://short", "pigeon://loft", "no scheme"])
def test_a_faulty_address_gives_no_service(url):
    assert service_for(url, apprise.AppriseAsset()) is None


def test_the_common_services_load_no_others():
    script = (
        "import sys, apprise; from harmd.sinks.notify.apprise import service_for\n"
        "assert all(service_for(url, apprise.AppriseAsset()) is not None for url in sys.argv[1:])\n"
        "assert 'apprise.plugins.zulip' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, *URLS], check=True)


@pytest.mark.slow
async def test_every_alert_shows_in_a_matrix_room_with_an_access_token():
    shown = {}

    async def homeserver(request):
        """By the specification, a request to a path that was used before is a repeat, and shows nothing."""
        if "/send/m.room.message/" in request.path:
            shown.setdefault(request.path, (await request.json())["body"])
            return web.json_response({"event_id": "$event"})
        if request.path.endswith("/whoami"):
            return web.json_response({"user_id": "@harmd:local", "device_id": "A"})
        if "/join/" in request.path:
            return web.json_response({"room_id": "!room:local"})
        return web.json_response({"errcode": "M_NOT_FOUND"}, status=404)

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", homeserver)
    async with TestServer(app, host=HOST) as server:
        url = f"matrix://access-token@{HOST}:{server.port}/!room:local?mode=off&discovery=no"
        sender = AppriseSender(NotifySettings(name="chat", type="apprise", url=url), url, "chat")
        for party in ("mill", "stadium"):
            await sender.send(AlertMessage(alert(party=party)))
    assert [("mill" in body, "stadium" in body) for body in shown.values()] == [(True, False), (False, True)]
