"""What `harmd resend` says to a wrong start. Its work is tested with the delivery."""

import pytest

from harmd.commands.resend import run_resend
from harmd.core.errors import InputError
from harmd.simulator.export import site_toml
from harmd.simulator.substation import STADIUM
from harmd.store.database import STORE_FILE, Store


@pytest.mark.parametrize(("tables", "message"), [("", r"no \[influx\] table"), ("[influx]", "no store here")])
def test_it_makes_no_store_of_its_own(tmp_path, tables, message):
    (tmp_path / "site.toml").write_text(f'state_dir = "."\n{site_toml(STADIUM)}{tables}')
    with pytest.raises(InputError, match=message):
        run_resend(tmp_path / "site.toml", None, listing=False, give_up=False)
    assert not (tmp_path / STORE_FILE).exists()


def test_a_shard_has_its_own_store(tmp_path):
    (tmp_path / "site.toml").write_text(f'state_dir = "."\n{site_toml(STADIUM)}[influx]')
    (tmp_path / "shard-2").mkdir()
    Store(tmp_path / "shard-2" / STORE_FILE).close()
    assert "No points are set aside" in run_resend(tmp_path / "site.toml", "2/2", listing=False, give_up=True)
