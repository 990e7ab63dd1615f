"""How near harmd's shares come to the truth on hard buses, beside four published methods."""

import argparse
from statistics import fmean

from benchmarks.marking import Score, Trial
from benchmarks.published import METHODS, applies
from benchmarks.scenarios import MAGNITUDE_SCENARIOS, SCENARIOS, Scenario

HEADINGS = "Scenario", "Error", "95th", "Covered %", "Width", "Z error %", *METHODS


def measure(scenario: Scenario, seeds: list[int]) -> list[float | None]:
    """A row of the table. None stands for a method that cannot work on these readings."""
    trials = [Trial(scenario, seed) for seed in seeds]
    score = Score.of(mark for trial in trials for mark in trial.marks(trial.run()))
    published = [
        fmean(error for trial in trials for error in trial.errors(method))
        if applies(method, trials[0].batches)
        else None
        for method in METHODS.values()
    ]
    return [*score, *published]


def measure_magnitudes(scenario: Scenario, seeds: list[int]) -> list[float | None]:
    trials = [Trial(scenario, seed) for seed in seeds]
    score = Score.of(mark for trial in trials for mark in trial.marks(trial.run()))
    return [*score[:4], fmean(error for trial in trials for error in trial.regression_errors())]


TABLES = (
    (HEADINGS, SCENARIOS, measure),
    ((*HEADINGS[:5], "Plain regression"), MAGNITUDE_SCENARIOS, measure_magnitudes),
)


def _line(name: str, figures: list[float | None]) -> str:
    cells = ("n/a" if x is None else f"{x:,.0f}" if x >= 100 else f"{x:.1f}" for x in figures)
    return f"| {name} | {' | '.join(cells)} |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    known = [*SCENARIOS, *MAGNITUDE_SCENARIOS]
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=f"any of {', '.join(known)}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2], metavar="SEED")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.scenarios if name not in known]:
        parser.error(f'there is no scenario "{unknown[0]}"; choose from {", ".join(known)}')
    for headings, scenarios, row_of in TABLES:
        if not (names := [name for name in options.scenarios or known if name in scenarios]):
            continue
        print(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
        rows = []
        for name in names:
            rows.append(row_of(scenarios[name], options.seeds))
            print(_line(name, rows[-1]), flush=True)
        columns = ([x for x in column if x is not None] for column in zip(*rows, strict=True))
        print(_line("**Mean**", [fmean(column) if column else None for column in columns]), end="\n\n")


if __name__ == "__main__":
    main()
