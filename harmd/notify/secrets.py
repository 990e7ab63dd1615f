"""Fills `${VARIABLE}` into a notifier's address and headers, and keeps them out of all explanations."""

import os
import re
from urllib.parse import unquote

from pydantic import SecretStr

from harmd.errors import InputError
from harmd.redaction import MASK, conceal, redact

SHORTEST_TOKEN = 12  # characters; striking out shorter parts everywhere would hit ordinary words
_VARIABLE = re.compile(r"\$\{(\w+)\}")


def reveal(secret: SecretStr, place: str) -> str:
    """Only what sends needs the variables, so `replay` and `mute` run without them. Raises InputError."""

    def value_of(found: re.Match[str]) -> str:
        if not (value := os.environ.get(found[1], "").strip()):
            raise InputError(f"{place}: the variable {found[1]} is not set. Set it in harmd's environment.")
        return value

    text = _VARIABLE.sub(value_of, secret.get_secret_value()).strip()
    if not text.isprintable():
        raise InputError(f"{place}: holds a line break or other control character. Remove it.")
    for part in (text, *_parts(text)):
        if len(part) >= SHORTEST_TOKEN:
            conceal(part)
    return text


def without(url: str, explanation: str) -> str:
    """Any part of an apprise address can be its token, even the one in a host's place."""
    for part in sorted(_parts(url), key=len, reverse=True):
        explanation = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", MASK, explanation)
    return redact(explanation)


def _parts(text: str) -> set[str]:
    parts = re.split(r"[/:@?&=,# ]+", text.split("://", 1)[-1])
    return {spelling for part in parts for spelling in (part, unquote(part)) if spelling.strip()}
