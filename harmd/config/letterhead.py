"""Who sends a report: the `[report]` table."""

from base64 import b64encode
from pathlib import Path

from harmd.core.errors import InputError
from harmd.core.site import Name, Section

LARGEST_LOGO_BYTES = 500_000  # it is in every report, which must pass a mail server
# By how a file begins. SVG is not among them, as it can hold scripts and links.
_PICTURES = {b"\x89PNG\r\n\x1a\n": "image/png", b"\xff\xd8\xff": "image/jpeg"}


class ReportSettings(Section):
    """What heads a report's first page."""

    author: Name | None = None
    """Who answers for the report."""
    organisation: Name | None = None
    """Who sends it."""
    reference: Name | None = None
    """Such as the number of a case."""
    logo: Path | None = None
    """A PNG or JPEG file of at most 500 kB, which is embedded."""

    def embedded_logo(self) -> str:
        """As a data URL, or empty. It is read only for a report, so a lost logo never stops the daemon."""
        if self.logo is None:
            return ""
        place = f"[report] logo {self.logo}"
        try:
            if not self.logo.is_file():
                raise InputError(f"{place}: there is no such file. Correct the path, or remove the setting.")
            with self.logo.open("rb") as file:
                picture = file.read(LARGEST_LOGO_BYTES + 1)
        except OSError as error:
            raise InputError(f"{place}: cannot be read: {error.strerror}. Check its permissions.") from None
        kind = next((kind for start, kind in _PICTURES.items() if picture.startswith(start)), None)
        if kind is None:
            raise InputError(f"{place}: is not a PNG or JPEG picture. Save it as one.")
        if len(picture) > LARGEST_LOGO_BYTES:
            raise InputError(
                f"{place}: is over {LARGEST_LOGO_BYTES // 1000} kB. Scale it down to 600 pixels."
            )
        return f"data:{kind};base64,{b64encode(picture).decode()}"
