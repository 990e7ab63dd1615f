import pytest

from harmd.report.request import Request, write_report
from harmd.store.database import STORE_FILE, Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / STORE_FILE) as opened:
        yield opened


@pytest.fixture
def report(store, tmp_path):
    def report(**options):
        write_report(Request(**{"store": tmp_path} | options), tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    return report
