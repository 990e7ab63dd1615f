"""Meters that are polled over Modbus, with their register maps as data.

`source` decides when to poll, and `reader` takes one sound reading. It fetches registers over a `link`, and
`codec` turns them into a reading as the meter's `profile` says.
"""
