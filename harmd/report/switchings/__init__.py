"""What `harmd impedance` found: as rows, and presented as a page and for the terminal."""
