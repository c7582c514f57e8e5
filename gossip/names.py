"""What may name a site."""

import unicodedata

MAX_NAME_BYTES = 64  # the limit of a certificate's common name


def check_name(name: str) -> str:
    """Names are free text, so whatever embeds one in a page, header or config escapes it."""
    name = unicodedata.normalize("NFC", name)  # editors differ in how they store accents
    if not name.isprintable() or name != name.strip() or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a name is 1 to {MAX_NAME_BYTES} bytes of printable text with no space at either end")
    return name
