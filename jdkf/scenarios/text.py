"""Text whose encoding the file does not state."""

import codecs
import re
from typing import Any

STRAY = re.compile("[\udc80-\udcff]")


def decode(content: bytes) -> str:
    """A whole file. A byte that is not UTF-8 is kept as a lone surrogate, for `Guesses.settle`."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError:
        raise ValueError("It is not text in UTF-8, UTF-16 or Windows-1252.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _raw(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def as_windows(text: str) -> str:
    """What `decode` gave, with its stray bytes read as Windows-1252."""
    return STRAY.sub(lambda found: _raw(found[0]).decode("cp1252", "replace"), text)


class Guesses:
    """Reads each stray byte by itself, so that it spoils no other letter."""

    def __init__(self, cure: str) -> None:
        self.cure = cure
        self.guessed: dict[str, None] = {}

    def settle(self, value: Any) -> Any:
        """`value` with the stray bytes in its strings, lists and tables read as Windows-1252."""
        if isinstance(value, dict):
            return {self.settle(key): self.settle(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.settle(item) for item in value]
        if isinstance(value, bytes):
            value = value.decode("utf-8", "surrogateescape")
        if not isinstance(value, str) or not STRAY.search(value):
            return value
        try:
            guess = STRAY.sub(lambda found: _raw(found[0]).decode("cp1252"), value)
        except UnicodeDecodeError:
            shown = _raw(value).decode("utf-8", "replace")
            raise ValueError(f"{shown!r} is neither UTF-8 nor Windows-1252. {self.cure}") from None
        self.guessed[guess] = None
        return guess

    def warnings(self) -> list[str]:
        names = [repr(name) for name in self.guessed]
        return [
            f"Names that are not in UTF-8 were read as Windows-1252: {listed(names, 5)}. "
            f"The letters may be wrong. {self.cure}"
        ] * bool(names)


def listed(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)
