"""Settings for where results are sent."""

from base64 import b64encode
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from harmd.engine.site import Name, Section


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
    api: Literal["v1", "v2"] = "v1"
    database: Name = "harmd"  # v1
    retention_policy: Name | None = None  # v1; the database's default if absent
    username: Name | None = None  # v1
    password: SecretStr | None = None  # v1
    org: Name | None = None  # v2
    bucket: Name | None = None  # v2
    token: SecretStr | None = None  # v2
    timeout_s: float = Field(default=30, gt=0, le=600)  # for one write
    instance: Name | None = None  # tags this process's health; by default the host's name and page's port
    health_interval_s: float = Field(default=30, ge=1, le=60)  # the dashboard takes a minute's gap for a stop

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
