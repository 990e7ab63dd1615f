"""Meters that publish their readings to an MQTT broker.

`source` takes each message from the `client`, and writes it to the journal of the `session`. `payload` turns
it into a reading, through a `mapping` if the JSON is another publisher's.
"""
