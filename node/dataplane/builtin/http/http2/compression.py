"""HPACK by the hpack library, which is pure Python. These classes spare it the work that repeats."""

from typing import Any

import hpack

HeaderPair = tuple[bytes, bytes]

HIDDEN_CONTENT_LENGTH = b"Content-Length"
"""Hides that field from h2, which would end the whole connection when one stream's body does not match it."""
MAX_CACHED_BLOCKS = 4
MAX_CACHED_BLOCK_BYTES = 128
# Many users share a connection to a backend, so compressing secrets would let one guess at another's from the sizes.
# The other fields here seldom repeat, and would only push useful ones out of the table.
_NEVER_INDEXED = frozenset(b"authorization cookie set-cookie :path content-length etag grpc-timeout".split())
_INDEXED, _ADDED_TO_TABLE = 0x80, 0x40  # in the first byte of a field's code


class Decoder(hpack.Decoder):
    """While the table stays as it is, the same bytes mean the same fields. gRPC's heads and trailers mostly repeat."""

    def __init__(self, max_header_list_size: int) -> None:
        super().__init__(max_header_list_size)
        self._blocks: dict[bytes, list[HeaderPair]] = {}

    def decode(self, data: bytes, raw: bool = True) -> Any:
        if (headers := self._blocks.get(data)) is not None:
            return headers
        table, entries = self.header_table, self.header_table.dynamic_entries
        count, newest, room = len(entries), entries[0] if entries else None, table.maxsize
        decoded: Any = super().decode(data, True)
        headers = [
            (HIDDEN_CONTENT_LENGTH, header[1]) if header[0] == b"content-length" else header for header in decoded
        ]
        unchanged = (count, room) == (len(entries), table.maxsize) and (not entries or entries[0] is newest)
        if not unchanged or len(self._blocks) >= MAX_CACHED_BLOCKS:
            self._blocks.clear()
        if unchanged and len(data) <= MAX_CACHED_BLOCK_BYTES:
            self._blocks[data] = headers
        return headers


class Encoder(hpack.Encoder):
    """Remembers the index of each field, and leaves out Huffman coding."""

    def __init__(self) -> None:
        super().__init__()
        self._indexes: dict[HeaderPair, bytes] = {}

    def encode(self, headers: Any, huffman: bool = False) -> bytes:
        indexes, codes = self._indexes, []
        if self.header_table.resized:
            indexes.clear()
            codes.append(super().encode([]))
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
