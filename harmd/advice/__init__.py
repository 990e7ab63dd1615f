"""What a change to a bus would do, from its measured equivalents. No I/O and no clock."""
