"""The last guard for secrets: whatever goes to a log or a page as an explanation passes through `redact`.

harmd's own messages hold no secret, but a library's exception or a server's reply can echo one.
"""

import json
import re
from base64 import b64encode
from urllib.parse import quote, quote_plus

MASK = "***"
SHORTEST_UNMISTAKABLE = 6  # characters; a shorter secret is struck out only where it stands as a word

_IN_ANY_TEXT = re.compile(
    r"(?<=://)[^\s@]{1,512}(?:@[^\s@/]{1,512})*(?=@)"  # user and password in an address
    r"|(?P<label>[?&](?:p|pass|password|token|key|api_?key|access_token|secret)=)[^\s&\"']+"
    r"|(?P<header>Authorization\W{1,6}(?:Basic|Bearer|Token) )[\w.~+/=-]+",
    re.IGNORECASE,
)
_spellings: set[str] = set()


def conceal(secret: str, username: str | None = None) -> None:
    """From now on strike `secret` out: as it is, escaped, and as HTTP sends it with `username`."""
    if not secret.strip():
        return
    raw = secret.encode(errors="replace")
    _spellings.update((secret, quote(raw, safe=""), quote_plus(raw), repr(secret)[1:-1], repr(raw)[2:-1]))
    _spellings.update(json.dumps(secret, ensure_ascii=plain)[1:-1] for plain in (True, False))
    if username is not None:
        _spellings.add(b64encode(f"{username}:".encode() + raw).decode())


def redact(text: str) -> str:
    for secret in sorted(_spellings, key=len, reverse=True):  # one secret may be part of another
        if len(secret) >= SHORTEST_UNMISTAKABLE:
            text = text.replace(secret, MASK)
        elif secret in text:
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", MASK, text)
    return _IN_ANY_TEXT.sub(lambda found: (found["label"] or found["header"] or "") + MASK, text)
