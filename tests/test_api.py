"""The public API.

The phasors are from S. Kasemuana Matototo, "Assessing the contribution of harmonics at the point of common
coupling in networks" (DPhil thesis, University of Johannesburg, 2020). The impedances are recomputed from
them, since some in its Table 5.10 are not what its phasors give.
"""

import doctest
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import harmd
from harmd import Equivalent, InputError, superpose, two_state_thevenin

VOLTAGES = {5: (45.85 + 57.56j, 64.06 + 34.20j), 7: (39.36 + 4.65j, 37.21 - 9.30j)}
# order, party, I at A, I at B, Z
THESIS = [
    (5, "utility", 0.09 + 7.29j, 0.86 + 7.37j, 20.28 - 32.44j),
    (5, "customer 1", -0.09 - 7.29j, -0.80 - 7.27j, -26.55 + 32.15j),
    (5, "customer 2", 0, -0.06 - 0.10j, 91.43 + 236.96j),
    (7, "utility", 1.50 - 2.33j, 1.93 - 2.04j, -18.48 - 19.98j),
    (7, "customer 1", -1.00 + 1.51j, -1.45 + 1.25j, 17.01 + 21.17j),
    (7, "customer 2", -0.50 + 0.82j, -0.48 + 0.79j, 288.85 - 264.23j),
]
PRINTED_OHM = {(5, "customer 2"): 124 + 322j, (7, "customer 1"): 24.18 + 30.09j}


@pytest.mark.parametrize(("order", "party", "i_a", "i_b", "z_ohm"), THESIS)
def test_the_thesis_impedances(order, party, i_a, i_b, z_ohm):
    v_a, v_b = VOLTAGES[order]
    found = two_state_thevenin(v_a, i_a, v_b, i_b)
    assert isinstance(found.z_ohm, complex)
    assert np.round(found.z_ohm, 2) == pytest.approx(z_ohm)
    assert found.e_v + found.z_ohm * np.array([i_a, i_b]) == pytest.approx([v_a, v_b])


def test_arrays_broadcast():
    v_a, v_b = np.array(list(VOLTAGES.values())).T[..., None]
    i_a, i_b, z_ohm = np.array([row[2:] for row in THESIS]).T.reshape(3, 2, 3)
    assert two_state_thevenin(v_a, i_a, v_b, i_b).z_ohm == pytest.approx(z_ohm, abs=0.01)


@pytest.mark.parametrize("order", [5, 7])
@pytest.mark.parametrize("impedances", ["exact", "two decimals", "whole ohms", "as printed"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_one_pair_for_every_party_is_refused(order, impedances, scale):
    parties = {}
    for _, party, i_a, i_b, rounded in (row for row in THESIS if row[0] == order):
        exact, e_v = two_state_thevenin(VOLTAGES[order][0], i_a, VOLTAGES[order][1], i_b)
        z_ohm = {
            "exact": exact,
            "two decimals": rounded,
            "whole ohms": np.round(exact),
            "as printed": PRINTED_OHM.get((order, party), rounded),
        }[impedances]
        parties[party] = Equivalent(scale * z_ohm, e_v)
    with pytest.raises(InputError, match=r"admittances sum to zero.*One load step applied to every party"):
        superpose(parties)


def test_a_resonance_is_solved_unless_it_has_no_losses():
    def resonant(r_ohm):
        return superpose({"utility": Equivalent(r_ohm + 3j, 1), "bank": Equivalent(-3j, 0)})

    assert resonant(0.1)["utility"].voltage_v == pytest.approx(-30j)
    with pytest.raises(InputError, match="admittances sum to zero"):
        resonant(0.001)


def test_a_slightly_negative_resistance_is_tolerated():
    parts = superpose({"utility": Equivalent(-0.1 + 3j, 10), "load": Equivalent(200, 0)})
    assert parts["utility"].share_pct == pytest.approx(100)


def test_a_divider_worked_by_hand():
    parts = superpose({"a": Equivalent(1, 8), "b": Equivalent(3, -4)})
    assert parts["a"] == pytest.approx((6, 2, 120))
    assert parts["b"] == pytest.approx((-1, -1, -20))


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ((1, 2j, 3, 2j), "current is the same in states A and B:"),
        ((1, 0, 3, 0), "current is the same"),
        ((1, 0.1 + 0.2, 3, 0.3), "current is the same"),
        ((1, [1, 2], 3, 2), r"current is the same.*index \[1\]"),
        ((1, 1, [2, np.nan], 2), r"v_b is not finite \(at index \[1\]"),
        ((1, "much", 2, 2), "i_a must be a complex number"),
        (([1, 2], [1, 2, 3], 2, 5), r"shapes.*v_a \(2,\), i_a \(3,\)"),
    ],
)
def test_states_that_are_refused(states, message):
    with pytest.raises(InputError, match=message):
        two_state_thevenin(*states)


@pytest.mark.parametrize(
    ("parties", "message"),
    [
        ({}, "no parties"),
        ({"a": Equivalent(1, 1), "b": Equivalent(0, 1)}, 'party "b": z_ohm is zero'),
        ({"a": Equivalent(np.inf, 1)}, 'party "a": z_ohm is not finite'),
        ({"a": Equivalent(1, 0), "b": Equivalent(2, 0)}, "bus voltage is zero"),
        ({"a": Equivalent(1, 1), "b": Equivalent(1, [1, -1])}, r"bus voltage is zero \(at index \[1\]"),
    ],
)
def test_parties_that_are_refused(parties, message):
    with pytest.raises(InputError, match=message):
        superpose(parties)


def test_every_public_name_exists_and_is_documented():
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    for name in harmd.__all__:
        assert getattr(harmd, name).__name__ == name
        assert name in dir(harmd)
        assert f"`{name}`" in page
    assert not hasattr(harmd, "Pipeline")


def test_importing_harmd_loads_no_numerics():
    code = "import sys; from harmd import InputError; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_examples_in_the_manual():
    failed, attempted = doctest.testfile("../docs/python.md", optionflags=doctest.ELLIPSIS)
    assert attempted
    assert not failed
