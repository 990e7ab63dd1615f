"""Running harmd as a user does."""

import csv
import subprocess
import sys

SITE = """
[[bus]]
name = "house"
nominal_kv = 0.12
frequency_hz = 60
wiring = "split-phase"

[[bus.party]]
name = "utility"
role = "utility"
meter = "service"
"""


def harmd(*arguments):
    return subprocess.run([sys.executable, "-m", "harmd", *arguments], capture_output=True, text=True)


def rows(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def ohms(row):
    return complex(float(row["r_ohm"]), float(row["x_ohm"]))
