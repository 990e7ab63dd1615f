"""Meters that are polled over Modbus, with their register maps as data."""
