"""The alerts that stand on one bus. A party has at most one of each kind."""

from collections.abc import Collection
from dataclasses import dataclass, field

from harmd.core.results import Alert


@dataclass
class Ledger:
    standing: list[Alert] = field(default_factory=list)
    news: list[Alert] = field(default_factory=list)

    def find(self, kind: str, party: str) -> Alert | None:
        return next((alert for alert in self.standing if (alert.kind, alert.party) == (kind, party)), None)

    def raise_(self, alert: Alert) -> None:
        """It takes the place of any that stands for the same kind and party."""
        if earlier := self.find(alert.kind, alert.party):
            self.clear(earlier, alert.time - 1, "overtaken by a further change")
        self.standing.append(alert)
        self.news.append(alert)

    def clear(self, alert: Alert, time: float, why: str) -> None:
        self.standing.remove(alert)
        message = f"{why}: {alert.message}"
        self.news.append(alert._replace(time=max(time, alert.time + 1), state="cleared", message=message))

    def keep_only(self, parties: Collection[str], time: float) -> None:
        for alert in [alert for alert in self.standing if alert.party and alert.party not in parties]:
            self.clear(alert, time, "the party is no longer configured")

    def take_news(self) -> list[Alert]:
        news, self.news = self.news, []
        return news


def figure(value: float) -> str:
    """Three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):f}".rstrip("0").rstrip(".")
