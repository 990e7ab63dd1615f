"""`python -m harmd`."""

from harmd.cli import main

main()
