"""Settings of the built-in page."""

import ipaddress

from pydantic import Field, SecretStr, field_validator

from harmd.engine.site import Section

DEFAULT_PORT = 8430
SHORTEST_TOKEN = 16  # characters; guesses are not rationed, so it must be too long to guess


def is_loopback(host: str) -> bool:
    """Of names, only localhost counts: any other could be made to resolve elsewhere."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class WebSettings(Section):
    """Where the page, its JSON API, /healthz and /metrics are served, and to whom."""

    host: str = Field(default="127.0.0.1", min_length=1)  # loopback, as the shares are customers' business
    port: int = Field(default=DEFAULT_PORT, ge=0, le=65535)  # 0 takes any free port, which the log names
    token: SecretStr | None = None

    @field_validator("token")
    @classmethod
    def _is_strong_and_fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        text = None if token is None else token.get_secret_value()
        if text is not None and (len(text) < SHORTEST_TOKEN or not all("!" <= c <= "~" for c in text)):
            raise ValueError(
                f"a token needs at least {SHORTEST_TOKEN} ASCII characters and no spaces; "
                "`openssl rand -hex 24` makes one"
            )
        return token

    @property
    def exposure(self) -> str:
        """Why the page may not be served, or empty. Commands that serve nothing need no token."""
        if self.token is not None or is_loopback(self.host):
            return ""
        return (
            f'[web] host "{self.host}" is beyond loopback, so the page needs a token. '
            'Set HARMD_WEB__TOKEN, or use host = "127.0.0.1".'
        )
