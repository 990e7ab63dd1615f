"""What operators are told about a bus.

Each detector is a small state machine that raises and clears alerts in one `ledger`, and `board` holds them
all. They watch for a party's emission leaving its usual range or its `routine` (`shifts`), a changed
impedance or a resonance (`network`), and silent meters or a stale estimate (`missing_data`). `wiring` watches
the metering, from the meters' mean values (`wiring_means`) and from how their currents change
(`wiring_changes`).
"""
