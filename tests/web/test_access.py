import aiohttp
import pytest

from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.web import access
from tests.web.rows import closed, shares

TOKEN = "correct-horse-battery"
SITE = '[[bus]]\nname="b"\nnominal_kv=11\n[[bus.party]]\nname="u"\nrole="utility"\nmeter="m"\n'


async def ask(address, method="GET", **options):
    async with aiohttp.request(method, address, allow_redirects=False, **options) as reply:
        return reply.status, await reply.text(), reply


async def test_beyond_loopback_it_will_not_start_without_a_token(start):
    with pytest.raises(InputError, match="HARMD_WEB__TOKEN"):
        await start(host="0.0.0.0")


def test_the_token_comes_from_the_environment_and_must_be_long(tmp_path, monkeypatch):
    (tmp_path / "site.toml").write_text(SITE)
    monkeypatch.setenv("HARMD_WEB__TOKEN", TOKEN)
    assert load_settings(tmp_path / "site.toml").web.token.get_secret_value() == TOKEN
    monkeypatch.setenv("HARMD_WEB__TOKEN", "hunter2")
    with pytest.raises(InputError, match="at least 16") as refusal:
        load_settings(tmp_path / "site.toml")
    assert "hunter2" not in str(refusal.value)


async def test_figures_need_the_token(start, store, health):
    store.write(closed(shares()))
    health.update(problems=[], meters={}, uptime_s=1, tasks={}, outbox=None, wild_readings={})
    address = await start(token=TOKEN)
    for path in ("", "metrics", "api/v1/buses", "api/v1/shares", "api/v1/rows/pair"):
        for wrong in ({}, {"Authorization": "Bearer é"}, {"Cookie": "harmd-0=99999999999.abc"}):
            status, text, _ = await ask(address + path, headers=wrong, params={"token": TOKEN})
            assert (status, "stadium" in text) == (401, False)
        assert (await ask(address + path, headers={"Authorization": f"Bearer {TOKEN}"}))[0] == 200
    assert (await ask(address + "healthz"))[:2] == (200, '{"status": "ok"}')
    assert "uptime_s" in (await ask(address + "healthz", headers={"Authorization": f"Bearer {TOKEN}"}))[1]


@pytest.mark.parametrize(("login_s", "admitted"), [(60, True), (-1, False)])
async def test_a_login_gives_a_cookie_that_expires(start, store, monkeypatch, login_s, admitted):
    monkeypatch.setattr(access, "LOGIN_S", login_s)
    store.write(closed(shares()))
    address = await start(token=TOKEN)
    for wrong in ({"token": "no"}, b"\xff"):
        assert (await ask(address, "POST", data=wrong))[0] == 401
    status, _, reply = await ask(address + "?bus=pcc", "POST", data={"token": TOKEN})
    cookie = reply.headers["Set-Cookie"]
    assert (status, reply.headers["Location"]) == (303, "./?bus=pcc")
    assert "HttpOnly" in cookie and TOKEN not in cookie
    assert ("stadium" in (await ask(address, headers={"Cookie": cookie.split(";")[0]}))[1]) == admitted


async def test_without_a_token_only_loopback_names_are_answered(start):
    address = await start()
    hosts = {"localhost:1": 200, "[::1]:1": 200, "127.0.0.1": 200, "a.test": 403, "127.0.0.1.a.test": 403}
    assert {host: (await ask(address, headers={"Host": host}))[0] for host in hosts} == hosts
