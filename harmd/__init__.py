"""Says whose harmonic distortion is on a bus."""
