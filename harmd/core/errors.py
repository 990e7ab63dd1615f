"""The two ways a command can fail. Each message names the place, the cause and the way out."""


class InputError(ValueError):
    """Bad arguments, configuration or input. A command ends with status 2."""


class RunError(RuntimeError):
    """A failure at run time, such as a full disk or a port in use. A command ends with status 1."""
