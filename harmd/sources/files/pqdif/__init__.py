"""PQDIF (IEEE 1159.3).

`physical` gives a file's records as trees of tagged elements, and `logical` makes observations of them. Their
`trends` are assembled like an analyser's export, and their `events` are read like any waveform. `reader`
chooses between the two, and says what the file holds.
"""
