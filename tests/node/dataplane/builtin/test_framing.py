"""Fuzzing of HTTP/1: bytes give the same result however they are split, and damaged ones never smuggle a request."""

import asyncio
import contextlib
import random
import re
from itertools import pairwise

import h11
from hypothesis import given
from hypothesis import strategies as st

from node.dataplane.builtin.faults import FaultError
from node.dataplane.builtin.http.heads import HELD_IN_REQUESTS
from node.dataplane.builtin.http.http1.bodies import ChunkedReader, encode_chunk
from node.dataplane.builtin.http.http1.headers import HeaderReader
from node.dataplane.builtin.http.http1.heads import (
    END_OF_HEAD,
    format_request,
    format_response,
    parse_request,
    parse_response,
)
from node.dataplane.builtin.proxy.rewrite import onward_headers
from tests.node.dataplane.builtin.rig import CHUNKED_HEAD, ask, chunk, reply, until

CHUNKS = b"3;ext=1\r\nabc\r\n00A\r\n\r\n0\r\n\r\nxyz\r\n0\r\nSum: 1\r\n\r\n"
DATA = b"abc\r\n0\r\n\r\nxyz"
REQUESTS = (
    ask("/1", "POST", body=b"a\r\n\r\n") + b"\r\n" + ask("/2", "PATCH", "Transfer-Encoding: chunked\r\n") + CHUNKS
)
FRAGMENTS = [
    *(b"\r", b"\n", b"\r\n", b"\r\n\r\n", b" ", b"\t", b":", b";", b",", b"\x00", b"\x0b", b"\xff", b"0", b"-", b"f"),
    *(b"Content-Length: 3\r\n", b"Transfer-Encoding: chunked\r\n", b"Connection: upgrade\r\nUpgrade: x\r\n"),
]


def damaged(rng, data):
    """`data` with up to three small random edits, about half of them at the start of a line."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.choice([rng.randrange(len(data)), data.find(b"\n", rng.randrange(len(data))) + 1])
        data[at : at + rng.choice([0, 0, 1, 2])] = rng.choice([*FRAGMENTS, b"", rng.randbytes(1)])
    return bytes(data)


def decode(pieces):
    """Feed a chunked body in pieces. Returns "refused", or the content and what follows it (None if unfinished)."""
    body, out = ChunkedReader(), b""
    try:
        for index, piece in enumerate(pieces):
            out += body.feed(piece)
            if body.end is not None:
                return out, body.rest + b"".join(pieces[index + 1 :])
    except FaultError:
        return "refused"
    return out, None


def h11_events(role, data):
    parser = h11.Connection(role)
    if role is h11.CLIENT:
        parser.send(h11.Request(method="GET", target="/", headers=[("Host", "x")]))
    parser.receive_data(data)
    events = []
    while (event := parser.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
        events.append(event)
    return events, parser.trailing_data[0]


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=6), st.binary(max_size=9))
def test_a_chunked_body_is_the_same_at_every_split(pieces, after):
    stream = b"".join(map(chunk, pieces)) + b"0\r\n\r\n" + after
    for at in range(len(stream)):
        assert decode([stream[:at], stream[at:]]) == (b"".join(pieces), after)


def test_damaged_chunks_are_parsed_alike_whole_or_in_pieces_and_as_h11_reads_them():
    rng, accepted = random.Random(1), 0
    for _ in range(6000):
        stream = damaged(rng, CHUNKS)
        cuts = [0, *sorted(rng.sample(range(len(stream)), rng.randint(1, 20))), len(stream)]
        whole = decode([stream])
        assert decode([stream[start:end] for start, end in pairwise(cuts)]) == whole, stream
        if whole != "refused" and whole[1] is not None:
            accepted += 1
            body = ChunkedReader()
            events, rest = h11_events(h11.CLIENT, CHUNKED_HEAD + encode_chunk(body.feed(stream), body.end))
            assert b"".join(event.data for event in events[1:-1]) == whole[0] and not rest, stream
            assert isinstance(events[-1], h11.EndOfMessage)
    assert accepted > 300


def framing(message):
    """The body length that h11 sees in a head, or -1 for chunks."""
    headers = dict(message.headers)
    return -1 if b"transfer-encoding" in headers else int(headers.get(b"content-length", 0))


def test_a_damaged_head_is_refused_or_passed_on_with_the_framing_that_we_use():
    rng, accepted = random.Random(2), 0
    request = ask("/a?b", "POST", "Accept: */*\r\nEmpty:\r\nConnection: x, close\r\nVia: 1.1 e\r\n", b"12345")
    for _ in range(6000):
        with contextlib.suppress(FaultError):
            head = parse_request(damaged(rng, request).partition(END_OF_HEAD)[0], 100)
            written = format_request(head, onward_headers(head, b"a", b""))
            assert written.count(b"\r") == written.count(b"\n") == written.count(b"\r\n"), written
            if head.target.isascii():  # h11 is stricter here than most backends
                events, rest = h11_events(h11.SERVER, written)
                assert (framing(events[0]), rest) == (head.length, b""), written
                accepted += 1
        with contextlib.suppress(FaultError):
            sent = damaged(rng, reply(b"12345", headers="Empty:\r\nEtag: x\r\n"))
            response = parse_response(sent.partition(END_OF_HEAD)[0], b"GET")
            events, rest = h11_events(h11.CLIENT, format_response(response, response.length < 0, b""))
            assert (framing(events[0]), rest) == (max(response.length, -1), b""), sent
    assert accepted > 500


def test_a_head_is_parsed_alike_whatever_lines_are_cached(monkeypatch):
    def outcome(data):
        try:
            head = parse_request(data, 100)
        except FaultError as error:
            return error.fault.status
        assert re.fullmatch(rb"([!-9;-~]+: [^\r\n\0]*\r\n)*", head.lines), data
        return head.lines, head.held, head.length

    rng = random.Random(5)
    request = ask("/", "POST", "Empty:\r\nAccept: */*\r\nConnection: x\r\nX: 1\r\n", b"123")
    heads = [damaged(rng, request).partition(END_OF_HEAD)[0] for _ in range(6000)]
    warm = [outcome(each) for each in heads * 2]
    monkeypatch.setattr("node.dataplane.builtin.http.http1.headers.MAX_CACHED_LINE_BYTES", -1)
    monkeypatch.setattr(
        "node.dataplane.builtin.http.http1.heads._read_request_headers", HeaderReader(HELD_IN_REQUESTS).read
    )
    assert warm == [outcome(each) for each in heads] * 2


async def test_requests_split_at_every_boundary(front):
    site = await front()
    wire = await site.connect()
    splits = [[REQUESTS[:at], REQUESTS[at:]] for at in range(1, len(REQUESTS))]
    for pieces in [*splits, [bytes([byte]) for byte in REQUESTS]]:
        await wire.send_slowly(*pieces)
        assert [(await wire.response()).body for _ in range(2)] == [b"a\r\n\r\n", DATA], pieces
        assert site.backend.seen[-1].trailers == [(b"sum", b"1")]


async def test_responses_split_at_every_boundary(front):
    async def handler(request, wire):
        at = int(request.head.target[1:])
        await wire.send_slowly(stream[:at], stream[at:])

    wire = await (await front(handler)).connect()
    for stream in (b"HTTP/1.1 103 Hints\r\n\r\n" + CHUNKED_HEAD + CHUNKS, reply(DATA)):
        for at in range(1, len(stream)):
            assert (await wire.exchange(ask(f"/{at}"))).body == DATA, at


async def test_damaged_streams_do_not_break_the_forwarder(front, rig, virtual_time):
    rng = random.Random(3)

    async def handler(request, wire):
        await wire.finish(request)
        wire.send(damaged(rng, rng.choice([CHUNKED_HEAD + CHUNKS, reply(DATA)])))
        wire.writer.close()

    async def send(stream):
        wire = await site.connect()
        wire.send(stream)
        wire.writer.write_eof()
        await wire.closed()
        wire.writer.close()

    site = await front(handler, backend={"health": {"failures": 1000}})
    sending = asyncio.gather(*(send(damaged(rng, REQUESTS)) for _ in range(400)))
    await until(lambda: len(site.backend.seen) > 100)
    await rig.pass_time_until(sending.done, step_s=0.05)
    await sending
    await rig.settled()
    assert len(site.backend.seen) > 100
    assert all(seen["via"] for seen in site.backend.seen)  # one that was smuggled past us would have none
