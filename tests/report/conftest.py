import pytest

from harmd.commands.report import write_report
from harmd.commands.stored_period import PeriodRequest
from harmd.store.database import STORE_FILE, Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / STORE_FILE) as opened:
        yield opened


@pytest.fixture
def report(store, tmp_path):
    def report(**options):
        write_report(PeriodRequest(**{"store": tmp_path} | options), tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    return report
