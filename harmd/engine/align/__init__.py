"""Puts the readings of a bus's meters on one time grid, and sums them over a window.

Meters report at their own periods, late and out of order. Each one's readings wait in a buffer until the
watermark has passed them (`buffering`), and are then laid on a clock-aligned grid of slots (`grid`). Slots
that say nothing about steady distortion are flagged (`flagging`), and the orders worth attributing are chosen
(`orders`). Kirchhoff's law gives the current that no meter covers (`signals`). A share needs only the sums of
|V|^2, |I|^2 and I V* while the topology is constant, so those are all that a window keeps (`aggregation`).
"""
