"""`harmd report`: the evidence for one bus and one stored period, as an HTML file."""

from pathlib import Path

from harmd.commands.stored_period import PeriodRequest, check_page_path, opened
from harmd.report import document
from harmd.whole_files import save


def write_report(request: PeriodRequest, out: Path) -> None:
    check_page_path(out)
    with opened(request) as (archive, name, period, zone):
        scope = document.gather(archive, name, period, zone, request.customer, request.configured(name))
        save(
            document.render([scope], zone, sender=request.settings.report if request.settings else None), out
        )
