"""HPACK header compression (RFC 7541): the hpack library's encoder and decoder, with caches.

The library is pure Python, and so slow. Each connection's `Session` installs these subclasses, which skip the work for
headers that repeat. A cached result holds only until the dynamic table changes, as that shifts the indexes (RFC 7541,
2.3.3).
"""

from typing import Any

import hpack

HeaderPair = tuple[bytes, bytes]

HIDDEN_CONTENT_LENGTH = b"Content-Length"
"""The decoder's name for `content-length`. The capitals hide the header from h2, which would close the whole connection
when one stream's body does not match it. `Stream` checks the length instead."""
MAX_CACHED_BLOCKS = 4
MAX_CACHED_BLOCK_BYTES = 128
# Many users share a connection to a backend, so indexing secrets would let one guess another's from the compressed size
# (RFC 7541, 7.1). The other headers here seldom repeat, and would only evict useful entries.
_NEVER_INDEXED = frozenset(b"authorization cookie set-cookie :path content-length etag grpc-timeout".split())
# Bits in the first byte of an encoded header (RFC 7541, 6.1 and 6.2.1).
_INDEXED = 0x80
_ADDED_TO_TABLE = 0x40


class Decoder(hpack.Decoder):
    """Caches whole header blocks that leave the dynamic table unchanged, as most of gRPC's heads and trailers do."""

    def __init__(self, max_header_list_size: int) -> None:
        super().__init__(max_header_list_size)
        self._blocks: dict[bytes, list[HeaderPair]] = {}

    def decode(self, data: bytes, raw: bool = True) -> Any:
        if (headers := self._blocks.get(data)) is not None:
            return headers
        table = self.header_table
        entries = table.dynamic_entries
        sizes = len(entries), table.maxsize
        newest = entries[0] if entries else None
        decoded: Any = super().decode(data, True)
        headers = [(HIDDEN_CONTENT_LENGTH, each[1]) if each[0] == b"content-length" else each for each in decoded]
        unchanged = sizes == (len(entries), table.maxsize) and (not entries or entries[0] is newest)
        if not unchanged or len(self._blocks) >= MAX_CACHED_BLOCKS:
            self._blocks.clear()
        if unchanged and len(data) <= MAX_CACHED_BLOCK_BYTES:
            self._blocks[data] = headers
        return headers


class Encoder(hpack.Encoder):
    """Caches the encoding of each header that is in a table, and never uses Huffman coding, which is slow in Python."""

    def __init__(self) -> None:
        super().__init__()
        self._indexes: dict[HeaderPair, bytes] = {}

    def encode(self, headers: Any, huffman: bool = False) -> bytes:
        indexes = self._indexes
        codes = []
        if self.header_table.resized:
            indexes.clear()
            codes.append(super().encode([]))  # the dynamic table size update (RFC 7541, 6.3)
        for header in headers:
            code = indexes.get(header)
            if code is None:
                code = self.add(header, header[0] in _NEVER_INDEXED)
                if code[0] & _INDEXED:
                    indexes[header] = code
                elif code[0] & _ADDED_TO_TABLE:
                    indexes.clear()  # every index has moved
            codes.append(code)
        return b"".join(codes)
