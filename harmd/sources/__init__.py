"""Where readings come from: Modbus, MQTT and files."""
