"""All that harmd takes from open61850, which is an extra, and so is imported only when it is used."""

from harmd.core.errors import InputError


def require() -> None:
    """Raises InputError, which says how to install the extra, if it is missing."""
    try:
        import open61850  # noqa: F401
    except ImportError:
        raise InputError(
            "IEC 61850 needs the extra harmd[iec61850], which is not installed. In harmd's folder, run "
            "`pip install '.[iec61850]'`, or add `--extra iec61850` to `uv sync`."
        ) from None
