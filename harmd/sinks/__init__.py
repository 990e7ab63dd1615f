"""Where results go: the store, InfluxDB and CSV files."""
