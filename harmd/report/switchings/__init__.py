"""What `harmd impedance` found: as rows, as a page and for the terminal."""
