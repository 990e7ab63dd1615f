"""What leaves harmd: points for InfluxDB, CSV files, and alerts for the notifiers."""
