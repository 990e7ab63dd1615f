"""What operators are told about a bus. Each detector is a small state machine that writes to one ledger."""
