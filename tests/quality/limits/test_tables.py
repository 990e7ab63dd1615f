"""Both sides of each boundary in the shipped tables, and a user's own."""

import math

import pytest

from harmd.config import load_settings
from harmd.config.standards import load_standard, standards_for
from harmd.core.errors import InputError
from harmd.quality.limits.standard import TOTAL, voltage_limits
from tests.quality.limits.stored import bus

EDITIONS = ("ieee519-2014", "ieee519-2022")
BAND_ENDS = ((3, 9), (11, 15), (17, 21), (23, 33), (35, 49))
CURRENTS = {
    (0.12, 69): {
        (1, 19.999): (4, 2, 1.5, 0.6, 0.3, 5),
        (20, 49.999): (7, 3.5, 2.5, 1, 0.5, 8),
        (50, 99.999): (10, 4.5, 4, 1.5, 0.7, 12),
        (100, 999.99): (12, 5.5, 5, 2, 1, 15),
        (1000, 1e6): (15, 7, 6, 2.5, 1.4, 20),
    },
    (69.001, 161): {
        (1, 19.999): (2, 1, 0.75, 0.3, 0.15, 2.5),
        (20, 49.999): (3.5, 1.75, 1.25, 0.5, 0.25, 4),
        (50, 99.999): (5, 2.25, 2, 0.75, 0.35, 6),
        (100, 999.99): (6, 2.75, 2.5, 1, 0.5, 7.5),
        (1000, 1e6): (7.5, 3.5, 3, 1.25, 0.7, 10),
    },
    (161.001, 765): {
        (1, 24.999): (1, 0.5, 0.38, 0.15, 0.1, 1.5),
        (25, 49.999): (2, 1, 0.75, 0.3, 0.15, 2.5),
        (50, 1e6): (3, 1.5, 1.15, 0.45, 0.22, 3.75),
    },
}


def voltages(name, kv):
    return next(iter(voltage_limits(bus(nominal_kv=kv), [load_standard(name)])), None)


def currents(name, kv, ratio):
    rules = load_standard(name).current
    return rules.limits(rules.band(kv, ratio))


@pytest.mark.parametrize("edition", EDITIONS)
@pytest.mark.parametrize(
    ("kv", "each", "thd"),
    [(1, 5, 8), (1.001, 3, 5), (69, 3, 5), (69.001, 1.5, 2.5), (161, 1.5, 2.5), (161.001, 1, 1.5)],
)
def test_ieee_519_voltages(edition, kv, each, thd):
    assert voltages(edition, kv).limit_pct == {"thd": thd} | {str(h): each for h in range(2, 51)}


@pytest.mark.parametrize("edition", EDITIONS)
def test_ieee_519_odd_currents_at_every_corner(edition):
    for kvs, rows in CURRENTS.items():
        for ratios, (*bands, tdd) in rows.items():
            for limits in (currents(edition, kv, ratio) for kv in kvs for ratio in ratios):
                assert [(limits[a], limits[b]) for a, b in BAND_ENDS] == [(pct, pct) for pct in bands]
                assert limits[TOTAL] == tdd


def test_the_editions_differ_at_even_orders():
    orders = [2, 6, 8, 10, 12, 16, 18, 22, 24, 34, 36, 50]
    old, new = (currents(edition, 11, 10)[orders].tolist() for edition in EDITIONS)
    assert old == [1, 1, 1, 1, 0.5, 0.5, 0.375, 0.375, 0.15, 0.15, 0.075, 0.075]
    assert new == [2, 2, 4, 4, 2, 2, 1.5, 1.5, 0.6, 0.6, 0.3, 0.3]


@pytest.mark.parametrize(
    ("name", "kv", "unchecked", "expected"),
    [
        ("en50160", 0.4, False, {2: 2, 3: 5, 4: 1, 5: 6, 6: 0.5, 7: 5, 9: 1.5, 11: 3.5, 13: 3, 15: 0.5}),
        ("en50160", 36, False, {17: 2, 19: 1.5, 21: 0.5, 23: 1.5, 24: 0.5, 25: 1.5, 26: None, "thd": 8}),
        ("en50160", 36.001, True, {2: 1.9, 3: 3, 5: 5, 7: 4, 17: None, "thd": None}),
        ("en50160", 150, True, {9: 1.3, 11: 3, 13: 2.5, 24: 0.5, 25: None}),
        ("iec61000-3-6", 1.001, False, {5: 5, 8: 0.5, 10: 0.47, 13: 2.5, 15: 0.3, 17: 1.7, 21: 0.2}),
        ("iec61000-3-6", 35, False, {45: 0.2, 49: 1.9 * 17 / 49 - 0.2, 50: 0.27, "thd": 6.5}),
        ("iec61000-3-6", 35.001, False, {5: 2, 8: 0.4, 10: 0.35, 13: 1.5, 17: 1.2, 21: 0.2, "thd": 3}),
        ("nrs048-2", 0.4, True, {5: 6, 8: 0.5, 10: 0.5, 13: 3, 17: 2, 21: 0.3, 27: 0.2, "thd": 8}),
        ("nrs048-2", 33, True, {45: 0.2, 49: 2.27 * 17 / 49 - 0.27, 50: 0.3}),
    ],
)
def test_the_other_voltage_tables(name, kv, unchecked, expected):
    found = voltages(name, kv)
    assert {order: found.limit_pct.get(str(order)) for order in expected} == pytest.approx(expected)
    assert ("5" in found.unchecked) == unchecked


@pytest.mark.parametrize(("name", "kv"), [("en50160", 150.001), ("iec61000-3-6", 1), ("nrs048-2", 33.001)])
def test_a_table_ends(name, kv):
    assert voltages(name, kv) is None


def test_allocation_follows_the_summation_law():
    limits = load_standard("iec61000-3-6").allocation(11, 0.25)
    assert limits[4] == 0.1  # raised from (1 - 0.8) / 4
    assert limits[3] == pytest.approx((4 - 2) / 4)
    assert limits[5] == pytest.approx(((5**1.4 - 2**1.4) / 4) ** (1 / 1.4))
    assert limits[9] == pytest.approx(((1.2**1.4 - 1) / 4) ** (1 / 1.4))
    assert limits[11] == pytest.approx(math.sqrt(3**2 - 1.5**2) / 2)
    assert limits[15] == 0.1
    assert math.isnan(limits[TOTAL])


def site_with(folder, contract, standard="contract.toml"):
    (folder / "contract.toml").write_text(f'name = "Contract"\n{contract}')
    (folder / "site.toml").write_text(
        f'[[bus]]\nname = "pcc"\nnominal_kv = 11\nstandards = ["{standard}"]\n'
        '[[bus.party]]\nname = "works"\nrole = "customer"\nmeter = "works"\n'
    )
    return load_settings(folder / "site.toml").buses[0]


def test_a_contract_is_found_beside_the_site_file(tmp_path):
    site = site_with(tmp_path, '[[voltage.band]]\norders = { "5" = 2, "5-7 odd" = 1.5 }\ntotal = 3')
    assert voltage_limits(site, standards_for(site))[0].limit_pct == {"thd": 3, "5": 2, "7": 1.5}


@pytest.mark.parametrize(
    ("contract", "standard", "said"),
    [
        ("", "en5016", 'Did you mean "en50160"'),
        ("", "other.toml", "other.toml: cannot be read"),
        ("", "contract.toml", "add a "),
        ('[[voltage.band]]\norders = { "51" = 1 }', "contract.toml", 'line 3.*"51" names no orders'),
        ('[[voltage.band]]\norders = { "5" = 0 }', "contract.toml", "order 5 must be above zero"),
        ('[[voltage.band]]\norders = { "5" = "x" }', "contract.toml", "line 3"),
        ("[[voltage.band]]\ntotl = 3", "contract.toml", 'Did you mean "total"'),
        ("[[voltage.band]]\ntotal = 3\n[[voltage.band]]\ntotal = 4", "contract.toml", "two bands"),
        ("[[current.band]]\ntotal = 3\nfrom_ratio = 20", "contract.toml", "no from_ratio"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, contract, standard, said):
    with pytest.raises(InputError, match=f"site.toml, line 4.*{said}"):
        site_with(tmp_path, contract, standard)
