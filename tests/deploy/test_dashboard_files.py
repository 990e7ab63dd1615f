"""The dashboards' JSON, against its script and Grafana's schemas."""

import copy
import importlib
import itertools
import re
import typing
import warnings

import pytest

from deploy.grafana.build import FOLDER, files
from harmd.core.components import _COMPONENTS
from harmd.core.frames import PHASES
from harmd.core.results import ALL_PHASES, Compliance
from tests.deploy.grafana import BOARDS, misfits

with warnings.catch_warnings(action="ignore"):  # it advises a schema that is experimental in Grafana 12.1
    from grafana_foundation_sdk.models import dashboard

each_board = pytest.mark.parametrize("board", BOARDS.values(), ids=BOARDS)


def test_the_json_is_what_the_script_writes():
    on_disk = {path: path.read_text() for path in FOLDER.iterdir()}
    assert on_disk == files(), "run: python -m deploy.grafana.build"


def board_misfits(board):
    """Targets are left out, as there is no model of InfluxDB's."""
    board, found = copy.deepcopy(board), []
    for mark in board["annotations"]["list"]:
        del mark["target"]
    for panel in board["panels"]:
        del panel["targets"]
        models = importlib.import_module(f"grafana_foundation_sdk.models.{panel['type']}")
        found += misfits(models.Options, panel.pop("options"))
        customs = [panel["fieldConfig"]["defaults"].pop("custom")]
        for style in itertools.chain(*(each["properties"] for each in panel["fieldConfig"]["overrides"])):
            if style["id"].startswith("custom."):
                customs.append({style["id"].removeprefix("custom."): style["value"]})
            else:
                found += misfits(dashboard.FieldConfig, {style["id"]: style["value"]})
        found += [place for custom in customs for place in misfits(models.FieldConfig, custom)]
    return found + misfits(dashboard.Dashboard, board)


@each_board
def test_grafana_knows_every_key_and_choice(board):
    assert board_misfits(board) == []


def test_a_misspelt_key_or_choice_would_be_found():
    board = copy.deepcopy(BOARDS["harmd-bus"])
    board["panels"][0]["options"] |= {"colourByField": "status", "stacking": "never"}
    assert board_misfits(board) == [".colourByField", "stacking = never"]


@each_board
def test_no_panel_hides_a_negative_share(board):
    for panel in board["panels"]:
        assert panel["type"] not in ("piechart", "gauge", "bargauge")
        assert "min" not in panel["fieldConfig"]["defaults"]


@each_board
def test_every_query_is_bounded_in_time(board):
    queries = [target["query"] for panel in board["panels"] for target in panel["targets"]]
    queries += [mark["target"]["query"] for mark in board["annotations"]["list"]]
    queries += [each["query"] for each in board["templating"]["list"] if each["type"] == "query"]
    assert [query for query in queries if not re.search(r"\$timeFilter|time > now\(\) - ", query)] == []


def test_the_fixed_lists_serve_every_wiring():
    lists = {
        each["name"]: set(each["query"].split(",")) for each in BOARDS["harmd-bus"]["templating"]["list"]
    }
    assert lists["phase"] == {ALL_PHASES, *PHASES}
    assert lists["component"] == set(itertools.chain(*_COMPONENTS.values()))


def test_every_verdict_has_a_colour_of_its_own():
    panels = [p for b in BOARDS.values() for p in b["panels"] if '"verdict"' in p["targets"][0]["query"]]
    assert len(panels) == 2
    for panel in panels:
        styles = {
            style["id"]: style["value"]
            for each in panel["fieldConfig"]["overrides"]
            if re.search(each["matcher"]["options"].strip("/"), "verdict")
            for style in each["properties"]
        }
        verdicts = typing.get_args(typing.get_type_hints(Compliance)["verdict"])
        colours = {word: styles["mappings"][0]["options"][word]["color"] for word in verdicts}
        assert colours == {"pass": "green", "fail": "red", "insufficient": "orange"}
        assert styles["mappings"][0]["options"]["insufficient"]["text"] == "no verdict, see note"
        assert styles["custom.cellOptions"] == {"type": "color-text"}


def test_the_thevenin_table_sorts_each_party_s_orders_as_numbers():
    (panel,) = (each for each in BOARDS["harmd-bus"]["panels"] if each["title"] == "Thevenin circuits")
    assert [step["options"] for step in panel["transformations"][:3]] == [
        {"conversions": [{"targetField": "order", "destinationType": "number"}]},
        {"sort": [{"field": "order"}]},
        {"sort": [{"field": "party"}]},
    ]


@each_board
def test_no_panels_overlap(board):
    cells = [
        cell
        for at in (panel["gridPos"] for panel in board["panels"])
        for cell in itertools.product(range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"]))
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23
