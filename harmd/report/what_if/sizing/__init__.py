"""The `--size-` options: each device's request, and its sheet of figures."""
