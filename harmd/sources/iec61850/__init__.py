"""Devices that speak IEC 61850. They need the extra `harmd[iec61850]`, which only `library` imports."""
