"""The command, from a store to its files."""

import csv
import json
from dataclasses import replace

import numpy as np
import opendssdirect as dss
import pytest
from typer.testing import CliRunner

from harmd.advice.opendss import opendss_script
from harmd.advice.prediction import Figure
from harmd.cli import app
from harmd.commands import what_if
from harmd.core.errors import InputError
from harmd.core.frames import Detail
from harmd.report.what_if.tables import LIMIT, AnswerRow
from harmd.simulator.substation import STADIUM, ShuntBank
from tests.advice.studies import FROM, equivalents, record, with_banks
from tests.web.rows import words

NAME = '=1 <b>A&"B", [red]x]! new load.x // é'


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    def rename(text):
        return text.replace('name = "stadium"', f"name = {json.dumps(NAME)}")

    return record(tmp_path_factory.mktemp("store"), rename=rename)


def ask(store, folder, *options):
    arguments = ["what-if", "--store", store, "--from", FROM, "--out", folder / "answer.html", *options]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def solved(script, tmp_path, orders):
    """[phase, order]: the volts on the bus."""
    (tmp_path / "model.dss").write_text(script, encoding="utf-8")
    dss.Basic.AllowChangeDir(False)
    dss.Basic.DataPath(str(tmp_path))
    dss.Text.Command(f'redirect "{tmp_path / "model.dss"}"')
    assert dss.Solution.Converged()
    found = []
    for order in orders:
        if order > 1:
            dss.Text.Commands(f"set harmonics=({order})\nsolve mode=harmonics")
        dss.Circuit.SetActiveBus("bus_pcc")
        found.append(dss.Bus.VMagAngle()[::2])
    return np.array(found).T


def test_a_resonating_bank_fails_a_limit_everywhere_and_names_stay_text(store, tmp_path):
    printed = ask(store, tmp_path, "--add-bank", "kvar=7000", "--scale", f"{NAME}=1.1")
    html = (tmp_path / "answer.html").read_text()
    rows = list(csv.DictReader((tmp_path / "answer.csv").open()))
    limits = [row for row in rows if (row["quantity"], row["order"]) == (LIMIT, "5")]
    assert [(row["before_verdict"], row["after_verdict"]) for row in limits] == [("pass", "fail")] * 2
    for text in (printed, words(html)):
        assert NAME in text
        assert "resonance at order 5." in text
        assert "fundamental voltage rises" in text
        assert "only the intervals allow for its change" in " ".join(text.split())
    assert "<b>A&" not in html
    assert "resonance, order 5." in html
    assert f"'{NAME}" in {row["party"] for row in rows}


@pytest.mark.parametrize(
    ("low", "high", "verdict"), [(2, 3, "pass"), (2.9, 3.1, "uncertain"), (3.01, 4, "fail")]
)
def test_an_interval_across_the_limit_neither_passes_nor_fails(low, high, verdict):
    assert AnswerRow(LIMIT, "5", None, None, limit_pct=3).verdict(Figure(low, low, high)) == verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--add-bank", "1200"], "KEY=VALUE"),
        (["--add-bank", "kvra=1200"], 'Did you mean "kvar"'),
        (["--add-bank", "kvar=nan"], "kvar should be"),
        (["--add-bank", "kvar=1200000"], "size is in kvar"),
        (["--add-filter", "kvar=1200"], "order is missing"),
        (["--remove-bank", "kvar=1200"], "party=NAME"),
        (["--remove-bank", "kvar=1200,party=factory"], "no such equipment"),
        (["--add-active-filter", "party=utility"], "Name a customer"),
        (["--remove-active-filter", "party=factory,cancel_pct=100"], "up to 95"),
        (["--scale", "factry=2"], 'Did you mean "factory"'),
        (["--fault-level-mva", "0"], "greater than"),
        (["--opendss", "model.txt"], r"ends in \.dss"),
    ],
)
def test_a_bad_question_is_refused_and_nothing_is_written(store, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        ask(store, tmp_path, *options)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_answer_is_replaced(store, tmp_path):
    assert ask(store, tmp_path) == ask(store, tmp_path)
    (tmp_path / "answer.csv").write_text("time,meter\n")
    with pytest.raises(InputError, match="would replace"):
        ask(store, tmp_path)


def test_a_period_without_shares_is_refused(tmp_path):
    site = STADIUM
    for meter in STADIUM.meters:
        site = site.with_meter(meter.name, detail=Detail.MAGNITUDES)
    with pytest.raises(InputError, match="nothing can be predicted"):
        ask(record(tmp_path, site), tmp_path, "--add-bank", "kvar=100")


def test_a_long_period_is_sampled(store, tmp_path, monkeypatch):
    monkeypatch.setattr(what_if, "MOST_WINDOWS", 2)
    assert "A sample of 2 windows represents the period's 3." in ask(store, tmp_path)


def test_opendss_gives_the_measured_voltages_and_agrees_about_a_new_bank(store, tmp_path):
    ask(store, tmp_path, "--opendss", tmp_path / "out.dss", "--add-bank", "kvar=3000")
    script, window = (tmp_path / "out.dss").read_text(), equivalents(store).typical
    assert f"! Party {json.dumps(NAME, ensure_ascii=False)}\n" in script
    assert "coupling across orders is left out" in script
    measured = np.column_stack([window.fundamental_v, window.voltage_v])
    assert solved(script, tmp_path, [1, *window.orders]) == pytest.approx(measured, rel=0.02)

    banked = solved(
        f"{script}new capacitor.c bus1=bus_pcc kv=11 kvar=3000 conn=delta\nsolve\n", tmp_path, [1, 5]
    )
    rows = csv.DictReader((tmp_path / "answer.csv").open())
    row = next(row for row in rows if (row["quantity"], row["order"]) == ("level_mean", "5"))
    gain = (banked / measured[:, [0, 2]]).mean(axis=0)
    assert gain[1] / gain[0] == pytest.approx(float(row["after_pct"]) / float(row["before_pct"]), rel=0.05)


@pytest.mark.parametrize(
    "site",
    [
        replace(with_banks(ShuntBank(2400)), wiring="3-wire", frequency_hz=60),
        replace(STADIUM, wiring="1-phase", supply=replace(STADIUM.supply, meter=None)),
    ],
)
def test_opendss_solves_other_buses(site, tmp_path):
    measured = equivalents(record(tmp_path, site))
    volts = solved(opendss_script(measured, "noon"), tmp_path, [1, *measured.orders])
    assert volts[:, 1:] == pytest.approx(measured.typical.voltage_v, rel=0.02)


@pytest.mark.slow
def test_with_no_incomer_it_speaks_of_the_upstream_network(tmp_path):
    store = record(tmp_path, replace(STADIUM, supply=replace(STADIUM.supply, meter=None)))
    printed = ask(store, tmp_path, "--scale", "utility=2")
    for text in (printed, words((tmp_path / "answer.html").read_text())):
        assert "Multiply the emission of the upstream network by 2" in text and "utility" not in text
    assert ",utility," in (tmp_path / "answer.csv").read_text()
