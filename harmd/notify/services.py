"""Finds apprise's service for an address, without loading all of its services where that can be helped.

Together they take 12 MB, which a substation computer would carry for the one that it uses.
"""

from contextlib import suppress
from importlib import import_module

import apprise

COMMON = {  # by scheme: the module in apprise.plugins, and its class
    scheme: place
    for schemes, place in (
        ("mailto mailtos", ("email", "NotifyEmail")),
        ("discord", ("discord", "NotifyDiscord")),
        ("gchat", ("google_chat", "NotifyGoogleChat")),
        ("matrix matrixs", ("matrix", "NotifyMatrix")),
        ("mmost mmosts", ("mattermost", "NotifyMattermost")),
        ("ntfy ntfys", ("ntfy", "NotifyNtfy")),
        ("rocket rockets", ("rocketchat", "NotifyRocketChat")),
        ("slack", ("slack", "NotifySlack")),
        ("tgram", ("telegram", "NotifyTelegram")),
        ("workflow workflows", ("workflows", "NotifyWorkflows")),
    )
    for scheme in schemes.split()
}


def service_for(url: str, asset: apprise.AppriseAsset) -> apprise.NotifyBase | None:
    """None if apprise cannot use the address. It has the last word wherever the short way fails."""
    with suppress(Exception):  # a scheme that is not common, a module that has moved, or a faulty address
        module, name = COMMON[url.partition("://")[0].lower()]
        kind = getattr(import_module(f"apprise.plugins.{module}"), name)
        parts = kind.parse_url(url.replace("/#", "/%23"))  # as apprise does, for a channel's name
        service: apprise.NotifyBase = kind(**parts | {"asset": asset})
        if service.enabled:
            return service
    return apprise.Apprise.instantiate(url, asset=asset)
