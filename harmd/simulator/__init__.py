"""A simulated substation and its meters, with a known truth.

A `substation` is data. `circuit` solves it and knows the truth, and `simulation` reads it through meters.
`playback` gives the readings out in time, `serving` over Modbus and MQTT, and `export` as files.
model.md describes the model and its limits.
"""
