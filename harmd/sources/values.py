"""What counts as a usable time, number and flag, in a file and in a message alike."""

from datetime import UTC, datetime

YEARS = range(1971, 2200)  # outside these, a clock was never set, or a digit or the unit is wrong
EARLIEST_S, LATEST_S = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop))
LARGEST_VALUE = 1e15  # beyond any grid; instruments write such numbers for "no value"
UNFLAGGED = frozenset({"", "0", "0.0", "false", "no"})
