"""Settings of the built-in page."""

from pydantic import Field

from harmd.engine.site import Section

DEFAULT_PORT = 8430


class WebSettings(Section):
    """Where the page, its JSON API and /healthz are served."""

    host: str = Field(default="127.0.0.1", min_length=1)  # loopback, as the shares are customers' business
    port: int = Field(default=DEFAULT_PORT, ge=0, le=65535)  # 0 takes any free port, which the log names
