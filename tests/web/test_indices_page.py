from harmd.engine.results import Indices, Results, Survey, Window
from tests.quality.test_indices import balanced
from tests.web.rows import NOON, bus, words
from tests.web.test_server import get


async def test_without_shares_the_page_and_the_api_give_what_was_measured(start, store):
    name, party = bus().name, bus().parties[-1].name
    measured = balanced([1, 5], [6350, 127], [100, -2])
    store.write(
        Results(
            windows=[Window(NOON, name, 0, 0, 2.0, "")],
            surveys=[Survey(NOON, name, party, measured.pack())],
            indices=[Indices(NOON, name, party, "all", 100, 1, 5, k_factor=1.23)],
        )
    )
    address = await start()
    page = words((await get(address))[-1])
    assert "K-factor 1.23" in page and "-762 to bus" in page
    assert "1.23" in str((await get(f"{address}api/v1/rows/indices"))[-1])
