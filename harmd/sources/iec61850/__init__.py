"""Devices that speak IEC 61850. They need the extra `harmd[iec61850]`, which only `library` imports.

Over MMS, `mms_source` decides when to poll, and `mms_reader` takes one sound reading. `mms_nodes` finds the
node, and `mms_values` turns its arrays into numbers. Sampled Values are in `sampled`.
"""
