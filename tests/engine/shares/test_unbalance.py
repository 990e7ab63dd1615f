import numpy as np
import pytest

from tests.engine.running import attribute
from tests.engine.shares.feeder_line import BALANCED, Element, Network, record, table

pytestmark = pytest.mark.slow

NETWORKS = {
    "untransposed line": Network("4-wire", False, BALANCED),
    "single-phase load": Network("4-wire", False, (*BALANCED, Element("farm", "1", 300, "lamps", 600))),
    "transposed line": Network("4-wire", True, BALANCED),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_narrow_intervals_hold_the_shares_that_opendss_gives(name):
    frames, truth = record(NETWORKS[name], hours=2, seed=1)
    together, by_phase = table(attribute(NETWORKS[name].bus, frames), truth)
    for rows, largest_error, largest_width in ((together, 0.6, 4), (by_phase, 0.9, 6)):
        true, share, low, high = rows.T
        assert np.mean((low <= true) & (true <= high)) > 0.9
        assert np.abs(share - true).mean() < largest_error
        assert (high - low).mean() < largest_width
