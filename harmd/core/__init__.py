"""What every layer speaks: the site, readings, result rows, and the circuit theory behind them. No I/O."""
