"""What must hold when any equivalents are superposed."""

import cmath
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harmd import Equivalent, superpose

pytestmark = pytest.mark.filterwarnings("error")


def phasors(least, most, widest_rad):
    return st.builds(cmath.rect, st.floats(least, most), st.floats(-widest_rad, widest_rad))


# Parties are passive, and their Norton sources lie within a half plane, so that neither sum cancels.
NORTONS = st.builds(lambda z, j: Equivalent(z, z * j), phasors(0.01, 1e3, 1.5), phasors(0.01, 1e3, 1.5))
BUSES = st.dictionaries(st.text(max_size=3), NORTONS, min_size=1, max_size=6)


def shares(parties):
    return {name: part.share_pct for name, part in superpose(parties).items()}


@given(BUSES)
def test_superposed_shares_sum_to_100_and_obey_kirchhoff(parties):
    parts = superpose(parties).values()
    assert sum(part.share_pct for part in parts) == pytest.approx(100)
    bus_v = sum(part.voltage_v for part in parts)
    assert sum((bus_v - e_v) / z_ohm for z_ohm, e_v in parties.values()) == pytest.approx(0, abs=1e-6)


@given(BUSES, st.data())
def test_superposition_ignores_names_and_order(parties, data):
    order = data.draw(st.permutations(list(parties)))
    found, expected = shares({str(at): parties[name] for at, name in enumerate(order)}), shares(parties)
    assert list(found.values()) == pytest.approx([expected[name] for name in order], abs=1e-6)


@given(BUSES, phasors(1e-6, 1e6, math.pi), st.floats(1e-6, 1e6))
def test_superposition_ignores_scale_and_angle_reference(parties, volts, ohms):
    rescaled = {name: Equivalent(z_ohm * ohms, e_v * volts) for name, (z_ohm, e_v) in parties.items()}
    assert shares(rescaled) == pytest.approx(shares(parties), abs=1e-6)


@given(BUSES, phasors(0.01, 1e3, 1.5))
def test_a_superposed_party_with_no_source_has_no_part(parties, z_ohm):
    assert superpose({**parties, "passive": Equivalent(z_ohm, 0)})["passive"] == (0, 0, 0)
