"""What each command does. Its arguments are in `harmd.cli`, which imports a command only to run it."""
