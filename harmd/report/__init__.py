"""Stored results as statistics, sections and charts, for the report, the page and the terminal.

`archive` asks the store, `statistics` sums a period, `findings` words it and `charts` lays it out. `document`
puts the `sections` together as the report. The commands that ask for these are in `harmd.commands`.
"""
