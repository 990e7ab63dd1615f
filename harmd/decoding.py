"""Which encoding a file of text has."""

import codecs

LEGACY = "cp1252"  # what Windows saves in western Europe and the Americas
_SOUND_PER_STRAY = 2  # letters beyond ASCII; a code page's bytes are seldom valid UTF-8 by chance
_STRAYS = {0xDC00 + byte: bytes([byte]).decode(LEGACY, errors="replace") for byte in range(0x80, 0x100)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def unicode_encoding(head: bytes) -> str | None:
    """The encoding of a file that starts with `head`. None for a code page, as no file says which it has."""
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    for zeros, others, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    strays = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", errors="ignore")) - strays
    return "utf-8" if sound >= _SOUND_PER_STRAY * strays else None


def utf8_with_strays(raw: bytes) -> str:
    """Bytes that are not UTF-8 were most likely added by an editor with the usual code page."""
    text = raw.decode(errors="surrogateescape")
    return text if text.isascii() else text.translate(_STRAYS)
