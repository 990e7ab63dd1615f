import csv

import numpy as np
import pytest

from harmd.core.errors import InputError, RunError
from harmd.core.results import Contribution, Pair, Results
from harmd.sinks.csv_files import COLUMNS, csv_files
from tests.rows import one_of_each
from tests.web.rows import AWKWARD


def test_text_cannot_be_a_formula_and_numbers_stay_numbers(tmp_path):
    row = Contribution(600, "=1+1", 'a,"b"', "all", "5", -12.5, None, None, 1 / 3, 0.0, "assumed", 1.0, 100.0)
    with csv_files(tmp_path) as write:
        write(Results(contributions=[row], pairs=[Pair(0.2, "b", "@x", "-y", True, "", -3.0)]))
    header, line = (tmp_path / "contributions.csv").read_text().splitlines()
    assert header.startswith(
        "time,bus,party,phase,order,share_pct,share_low_pct,share_high_pct,voltage_v,current_a,status"
    )
    assert line == '1970-01-01T00:10:00Z,\'=1+1,"a,""b""",all,5,-12.5,,,0.3333333,0,assumed,1,100,'
    assert (tmp_path / "pairs.csv").read_text().endswith("1970-01-01T00:00:00.200Z,b,'@x,'-y,true,,-3\n")
    assert (tmp_path / "alerts.csv").read_text().startswith("time,bus,party,kind,order,state,message,")


def test_a_formula_cannot_hide_behind_a_semicolon(tmp_path):
    with csv_files(tmp_path) as write:
        write(Results(pairs=[Pair(0, "b", "a;=1+1", "a; b", True, "", 3.0)]))
    assert ",a;'=1+1,a; b," in (tmp_path / "pairs.csv").read_text()


def test_an_awkward_name_is_one_cell_of_text_in_every_file(tmp_path):
    with csv_files(tmp_path) as write:
        write(one_of_each(bus=AWKWARD, party=AWKWARD))
    for table, columns in COLUMNS.items():
        _, cells = csv.reader((tmp_path / f"{table}.csv").read_text().splitlines())
        assert (len(cells), cells[1]) == (len(columns), AWKWARD)
        assert not any(cell.lstrip().startswith("=") for cell in cells)


def test_a_column_of_mixed_kinds_is_written_as_each_value_alone(tmp_path):
    values = [None, 1e-9, -0.0, 123456789.0, 123456789, np.float64(1 / 3), np.int64(2), True, "5 %s", "a\rb"]
    rows = [Pair(0, "b", "", "", True, "", value) for value in values]
    for name, batches in (("together", [rows]), ("alone", [[row] for row in rows])):
        with csv_files(tmp_path / name) as write:
            for batch in batches:
                write(Results(pairs=batch))
        with (tmp_path / name / "pairs.csv").open(newline="") as file:
            cells = [line["step_a"] for line in csv.DictReader(file)]
        assert cells == [
            "",
            "1e-09",
            "-0",
            "1.234568e+08",
            "123456789",
            "0.3333333",
            "2",
            "true",
            *values[-2:],
        ]


def test_a_file_that_cannot_be_replaced_is_named(tmp_path):
    (tmp_path / "pairs.csv").mkdir()
    with pytest.raises(RunError, match=r"pairs\.csv: cannot be written"), csv_files(tmp_path):
        pass
    assert not list(tmp_path.glob("*.part"))


def test_a_failure_keeps_the_earlier_results(tmp_path):
    (tmp_path / "pairs.csv").write_text("earlier")
    with pytest.raises(InputError), csv_files(tmp_path):
        raise InputError("a bad recording")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("pairs.csv", "earlier")]


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="--out"), csv_files(tmp_path / "out"):
        pass
