from rich.console import Console

from harmd.engine.results import Contribution, Results, Window
from harmd.sinks.summary import Summary


def window(time, level, coverage, shares, status="measured", note=""):
    rows = [
        Contribution(time, "[b]", party, "all", "5", *ends, 1.0, 1.0, status, level, coverage)
        for party, share in shares.items()
        for ends in [(None,) * 3 if share is None else (share, share - 2, share + 2)]
    ]
    return Results(windows=[Window(time, "[b]", coverage, 0, level, note)], contributions=rows)


def shown(*windows):
    summary, console = Summary(["[b]"]), Console(width=120, color_system=None)
    for results in windows:
        summary.add(results)
    with console.capture() as capture:
        summary.show(console)
    return " ".join(capture.get().replace("│", "|").split())


def test_windows_count_by_level_squared_and_coverage():
    text = shown(
        window(600, 1, 100, {"[/x]": 10, "u": 90}, "assumed"), window(1200, 2, 75, {"[/x]": 90, "u": 10})
    )
    assert 'Bus "[b]"' in text
    assert "| 5 | 1.51 | [/x] | 70.0 | 68.0 to 72.0 | 25 % assumed, 75 % measured |" in text


def test_a_missing_share_is_not_a_share_of_zero():
    text = shown(window(600, 1, 100, {"a": 40, "b": 60}), window(1200, 1, 100, {"a": None, "b": 60}))
    assert "| a | 40.0 | 38.0 to 42.0 | 50 % measured, 50 % unknown |" in text


def test_without_shares_the_windows_say_why():
    text = shown(window(600, 1, 100, {"a": None}, "unknown", note="no angles"))
    assert "No shares could be worked out. In 1 of 1 windows: no angles" in text
