"""From `[[notify]]` tables to senders."""

from harmd.config import Settings
from harmd.config.notify import NotifySettings
from harmd.notify.mqtt import Publisher
from harmd.notify.secrets import reveal
from harmd.notify.sender import Sender
from harmd.notify.webhook import Webhook


def build_senders(settings: Settings) -> list[tuple[NotifySettings, Sender]]:
    """Raises InputError for an address that cannot be used, or a variable that is not set."""
    return [(notifier, _sender(notifier, settings)) for notifier in settings.notifiers]


def _sender(notifier: NotifySettings, settings: Settings) -> Sender:
    if notifier.url is None:
        return Publisher(notifier, settings.mqtt)
    place = f'notify "{notifier.name}"'
    url = reveal(notifier.url, f"{place}, url")
    if notifier.type == "webhook":
        return Webhook(notifier, url, place)

    from harmd.notify.people import Apprise

    return Apprise(notifier, url, place)
