"""From `[[notify]]` tables to senders."""

from harmd.config import Settings
from harmd.config.alerts import NotifySettings
from harmd.sinks.notify.mqtt import MqttSender
from harmd.sinks.notify.sender import Sender, reveal
from harmd.sinks.notify.webhook import WebhookSender


def build_senders(settings: Settings) -> list[tuple[NotifySettings, Sender]]:
    """Raises InputError for an address that cannot be used, or a variable that is not set."""
    return [(notifier, _sender(notifier, settings)) for notifier in settings.notifiers]


def _sender(notifier: NotifySettings, settings: Settings) -> Sender:
    if notifier.url is None:
        return MqttSender(notifier, settings.mqtt)
    place = f'notify "{notifier.name}"'
    url = reveal(notifier.url, f"{place}, url")
    if notifier.type == "webhook":
        return WebhookSender(notifier, url, place)

    from harmd.sinks.notify.apprise import AppriseSender

    return AppriseSender(notifier, url, place)
