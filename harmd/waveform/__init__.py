"""From sampled waveforms to readings and impedances. Nothing here does I/O or reads a clock."""
