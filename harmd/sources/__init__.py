"""Where readings come from: Modbus, MQTT and files.

Every source gives `Frames`. A live one keeps to `contract` and is made by `build`. `correction` then turns
what any meter gives into primary, line-to-neutral values.
"""
