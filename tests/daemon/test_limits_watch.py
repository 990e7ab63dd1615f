import pytest

from harmd.config.standards import standards_for
from harmd.daemon.limits_watch import assess_if_due
from harmd.report.archive import Archive
from harmd.store.database import STORE_FILE, Store
from harmd.store.schema import ALERT, COMPLIANCE
from tests.quality.limits.stored import START, bus, results, spectrum

BUS = bus(standards=["en50160"])


def catch_up(store):
    """The windows, by number, at which the bus is judged now."""
    judged = []
    with Archive(store.path) as archive:
        while found := assess_if_due(archive, BUS, standards_for(BUS)):
            store.write(found)
            judged.append((found.compliance[0].time - START) / 600)
    return judged


def test_the_verdicts_do_not_depend_on_when_the_watch_looks(tmp_path):
    spectra = [spectrum(7)] * 11 + [None] * 2 + [spectrum(7)] * 57
    outcomes = []
    for between_looks in (1, 5, 17):
        with Store(tmp_path / f"{between_looks}.sqlite") as store:
            judged = []
            for done in range(0, len(spectra), between_looks):
                store.write(results(spectra[done : done + between_looks], done))
                judged += catch_up(store)
            assert judged == [1, 6, 14, *range(18, 70, 6)]
            outcomes.append([store.rows(table, BUS.name) for table in (COMPLIANCE, ALERT)])
    assert all(outcomes[0])
    assert outcomes[0] == outcomes[1] == outcomes[2]


@pytest.mark.parametrize(("first", "count"), [(1, 40), (-100, 2)], ids=["far behind", "clock put back"])
def test_a_bus_that_is_out_of_step_is_judged_at_its_newest_window(tmp_path, first, count):
    with Store(tmp_path / STORE_FILE) as store:
        store.write(results([spectrum()]))
        assert catch_up(store) == [1]
        store.write(results([spectrum()] * count, first))
        assert catch_up(store) == [first + count]
