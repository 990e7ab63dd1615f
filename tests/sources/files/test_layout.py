"""Which lines of a table are its header, which are metadata, and where its values begin."""

from pathlib import Path

import pytest

from harmd.sources.files.layout import Layout, find_layout


def layout_of(top: str, row: str) -> Layout:
    body = [row.format(n=n, t=n / 1000) for n in range(12)]
    return find_layout([*top.splitlines(), *body], Path("table.csv"), None)


@pytest.mark.parametrize(
    ("top", "row", "names", "metadata"),
    [
        ("Shot_At,T 09:30:00\nt (ms),U (V),I (A)", "{t},1.5,2.5", ["t (ms)", "U (V)", "I (A)"],
         {"shot at": ["T 09:30:00"]}),
        ("Site,Bay C\nt,U,I", "{t},1.5,2.5", ["t", "U", "I"], {"site": ["Bay C"]}),
        ("Site,Bay C\nt,U", "{t},1.5", ["t", "U"], {"site": ["Bay C"]}),
        ("Points,n:12\nScale,50.0,,\nModel,X1,,\nSource,CH1\nSecond,Volt", "{t},1.5",
         ["Source Second", "CH1 Volt"], {"points": ["n:12"], "scale": ["50.0"], "model": ["X1"]}),
        ("Model,X1,X1\nOffset,0.5,0.25\nTIME,CH1,CH2", "{t},1.5,2.5", ["TIME", "CH1", "CH2"],
         {"model": ["X1", "X1"], "offset": ["0.5", "0.25"]}),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1e-2,1e-3", "{n},1.5,", ["X Sequence", "CH1 Volt"],
         {"start": ["-1e-2"], "increment": ["1e-3"]}),
        ("# Rate: 1000 Hz", "{t} 1.5 2.5", ["", "", ""], None),
        ("Rate,1000", "{t},1.5,2.5", ["", "", ""], {"rate": ["1000"]}),
        ("", "2026-03-02 06:{n:02}:00;1,5;2,5", ["", "", ""], {}),
        ("Time,Voltage,Voltage\n,L1,L2", "{t},1.5,2.5", ["Time", "Voltage L1", "Voltage L2"], {}),
    ],
)  # fmt: skip
def test_metadata_is_kept_apart_from_the_names(top, row, names, metadata):
    layout = layout_of(top, row)
    assert layout.names == names
    assert layout.skip_lines == len(top.splitlines())
    assert metadata is None or layout.metadata == metadata


def test_metadata_may_stand_beside_a_table_with_no_header():
    layout = layout_of("Points,14,,-0.002,1.5,\nUnits,V,,-0.001,1.5,", ",,,{t},1.5,")
    assert (layout.header, layout.body, layout.margin) == ((), 0, 3)
    assert layout.metadata == {"points": ["14"], "units": ["V"]}
    assert layout.label(4) == "#5"


def test_a_damaged_first_row_is_no_part_of_the_header():
    layout = layout_of("t,U,I\noops,1.5,2.5", "{t},1.5,2.5")
    assert (layout.names, layout.body) == (["t", "U", "I"], 1)
