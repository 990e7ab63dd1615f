"""Where results can be seen: the `[influx]` and `[web]` tables."""

import ipaddress
from base64 import b64encode
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from harmd.core.site import Name, Section

DEFAULT_PORT = 8430
SHORTEST_TOKEN = 16  # characters; guesses are not rationed, so it must be too long to guess


def is_http_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        (parts.hostname or "").encode("idna")
        well_formed = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:  # its text quotes the address, where a password may stand in the port's place
        return False
    return well_formed and url.isprintable() and " " not in url


class InfluxSettings(Section):
    """An InfluxDB server, or anything else that takes its line protocol."""

    url: str = "http://127.0.0.1:8086"
    """The server, without credentials."""
    api: Literal["v1", "v2"] = "v1"
    """`v2` needs InfluxDB 1.8 or later."""
    database: Name = "harmd"
    """For `v1`. It is created if the user may do so."""
    retention_policy: Name | None = None
    """For `v1`, in place of the database's default. It must exist."""
    username: Name | None = None
    """For `v1`."""
    password: SecretStr | None = None
    """For `v1`."""
    org: Name | None = None
    """Required for `v2`."""
    bucket: Name | None = None
    """Required for `v2`. It must exist."""
    token: SecretStr | None = None
    """For `v2`."""
    timeout_s: float = Field(default=30, gt=0, le=600)
    """The wait for one write."""
    instance: Name | None = None
    """It tags this process's health. By default it is the host's name and the page's port."""
    health_interval_s: float = Field(default=30, ge=1, le=60)  # the dashboard takes a minute's gap for a stop
    """The time between reports of health."""

    @property
    def authorization(self) -> dict[str, str]:
        """The header that carries the credentials, if there are any."""
        if self.token:
            return {"Authorization": f"Token {self.token.get_secret_value()}"}
        if self.username:
            login = f"{self.username}:{self.password.get_secret_value() if self.password else ''}"
            return {"Authorization": f"Basic {b64encode(login.encode()).decode()}"}
        return {}

    @field_validator("url")
    @classmethod
    def _is_a_plain_address(cls, url: str) -> str:
        if set(url) & set("@?#"):
            raise ValueError("the address is logged, so give credentials as username and password, or token")
        if not is_http_address(url):
            raise ValueError('expected an address such as "http://127.0.0.1:8086"')
        return url.rstrip("/")

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not token.get_secret_value().isprintable():
            raise ValueError("a token may not hold a line break or other control character")
        return token

    @model_validator(mode="after")
    def _suits_the_api(self) -> Self:
        needed = ("org", "bucket") if self.api == "v2" else ()
        unused = ("retention_policy", "username", "password") if needed else ("org", "bucket", "token")
        if missing := [key for key in needed if getattr(self, key) is None]:
            raise ValueError(f'api = "v2" needs {" and ".join(missing)}')
        if stray := [key for key in unused if getattr(self, key) is not None]:
            raise ValueError(
                f'api = "{self.api}" does not use {", ".join(stray)}; change api, or remove that'
            )
        if self.password is not None and self.username is None:
            raise ValueError("a password needs a username")
        return self


def is_loopback(host: str) -> bool:
    """Of names, only localhost counts: any other could be made to resolve elsewhere."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class WebSettings(Section):
    """Where the page, its JSON API, /healthz and /metrics are served, and to whom."""

    host: str = Field(default="127.0.0.1", min_length=1)  # loopback, as the shares are customers' business
    """Any address but loopback needs a token."""
    port: int = Field(default=DEFAULT_PORT, ge=0, le=65535)
    """With 0 any free port is taken, and the log names it."""
    token: SecretStr | None = None
    """The secret for the page and the API, of 16 or more ASCII characters."""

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
