"""The rule for the name of a site, shared by peer messages, the config and certificates."""

import unicodedata

MAX_NAME_BYTES = 64  # a name must fit the common name of an X.509 certificate


def check_name(name: str) -> str:
    """Return the name in Unicode normal form C, or raise ValueError if it is not a valid name.

    Names are free text, so whatever embeds one in a page, a header or a config must escape it.
    """
    name = unicodedata.normalize("NFC", name)  # editors differ in how they store accents
    if not name.isprintable() or name != name.strip() or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a name is 1 to {MAX_NAME_BYTES} bytes of printable text with no space at either end")
    return name
