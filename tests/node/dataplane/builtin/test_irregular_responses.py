"""A response that breaks the HTTP/1 grammar is normalised if it has one meaning, and is a 502 if it is ambiguous."""

import random

from node.dataplane.builtin.faults import FaultError
from node.dataplane.builtin.http.http1.bodies import ChunkedReader
from node.dataplane.builtin.http.http1.heads import END_OF_HEAD, normalise_head, parse_response
from tests.node.dataplane.builtin.rig import ask, reply
from tests.node.dataplane.builtin.rig_http2 import head
from tests.node.dataplane.builtin.test_framing import CHUNKS, damaged

BODY = b"a\r\n\r\nb"
OK, HEADER, LENGTH = b"HTTP/1.1 200 OK\r\n", b"X: a b\r\n", b"Content-Length: 6\r\n"
CHUNKED = OK + HEADER + b"Transfer-Encoding: chunked\r\n\r\n"
IRREGULAR = [
    b"HTTP/1.1 200 OK\nX: a b\nContent-Length: 6\n\n" + BODY,
    b"HTTP/1.1 103 Hints\n\n" + OK + HEADER + LENGTH + b"\n" + BODY,
    OK + LENGTH + b"X: a b\n\r\n" + BODY,
    OK + LENGTH + HEADER + LENGTH + b"\r\n" + BODY,
    OK + HEADER + b"Content-Length: 6, 6\r\n\r\n" + BODY,
    OK + b"X : a b\r\nContent-Length\t: 6\r\n\r\n" + BODY,
    OK + b"X: a\r\n\t b\r\n" + LENGTH + b"\r\n" + BODY,
    b"HTTP/1.2 200 OK\r\n" + HEADER + LENGTH + b"\r\n" + BODY,
    CHUNKED + b"6 \r\n" + BODY + b"\r\n0\t\r\n\r\n",
    CHUNKED + b"6\n" + BODY + b"\n0\n\n",
    CHUNKED.replace(b"g:", b"g :") + b"6\r\n" + BODY + b"\r\n0\r\nSum : 1\n\n",
]
AMBIGUOUS = [
    OK + LENGTH + b"Content-Length : 5\r\n\r\n" + BODY,
    OK + b"Content-Length: 6,\r\n\r\n" + BODY,
    OK + b"Content-Length: 6\r\n 6\r\n\r\n" + BODY,
    OK + LENGTH + b"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n",
    OK + b"X: a\nTransfer-Encoding: chunked\r\n" + LENGTH + b"\r\n0\r\n\r\n",
    OK + b"X: a\rContent-Length: 5\r\n" + LENGTH + b"\r\n" + BODY,
    OK + b" Content-Length: 5\r\n" + LENGTH + b"\r\n" + BODY,
    CHUNKED + b"6 6\r\n" + BODY + b"\r\n0\r\n\r\n",
]


async def test_an_irregular_response_is_normalised_however_it_is_split(front, http2):
    async def handler(request, wire):
        index, at = map(int, request.head.target[1:].split(b"/"))
        await wire.send_slowly(IRREGULAR[index][:at], IRREGULAR[index][at:])

    site = await front(handler)
    wire, wire2 = await site.connect(), await http2.connect(site)
    for index, sent in enumerate(IRREGULAR):
        for at in (at for at in range(len(sent)) if at == 0 or b"\n" in sent[at - 1 : at + 2]):
            response = await wire.exchange(ask(f"/{index}/{at}"))
            assert (response["x"], response.body) == ("a b", BODY), (sent, at)
        raw = await site.connect()
        raw.send(ask(f"/{index}/0", headers="Connection: close\r\n"))
        passed = (await raw.rest()).split(b"200 OK")[1]
        assert passed.count(b"\n") == passed.count(b"\r\n") and b" :" not in passed and b" \r" not in passed
        assert passed.count(b"Content-Length: 6\r\n") + passed.count(b"chunked") == 1
        assert (await wire2.exchange(head(f"/{index}/0"))).body == BODY
    assert (response.trailers, site.backend.accepted) == ([(b"sum", b"1")], 1)


async def test_a_response_with_two_meanings_is_a_502(front):
    async def handler(request, wire):
        wire.send(AMBIGUOUS[int(request.head.target[1:])] if request.head.method == b"GET" else reply(b""))

    site = await front(handler, backend={"health": {"failures": 100}})
    assert [(await site.exchange(ask(f"/{index}"))).status for index in range(len(AMBIGUOUS))] == [502] * len(AMBIGUOUS)


async def test_a_backend_of_http2_may_state_its_length_twice(front2):
    async def handler(stream):
        await stream.respond(b"ok", headers=[("content-length", "2")] * 2)

    response = await (await front2(handler)).exchange(ask())
    assert (response.all("content-length"), response.body) == (["2"], b"ok")


def test_a_head_that_is_accepted_as_it_is_means_the_same_when_normalised():
    def meaning(response):
        return response.status_line, response.lines, response.held, response.length

    rng, accepted = random.Random(4), 0
    for _ in range(4000):
        sent = damaged(rng, reply(BODY, headers="Empty:\r\nEtag: x\r\n")) + END_OF_HEAD
        start, _, rest = sent.partition(END_OF_HEAD)
        try:
            plain = parse_response(start, b"GET")
        except FaultError:
            continue
        regular, after = normalise_head(sent, 1000)
        assert (meaning(parse_response(regular, b"GET")), after) == (meaning(plain), rest), sent
        accepted += 1
    assert accepted > 300


def test_damaged_chunks_of_a_response_are_parsed_alike_whole_or_byte_by_byte():
    def decode(pieces):
        body, out = ChunkedReader(lenient=True), b""
        try:
            for piece in pieces:
                out += body.feed(piece) if body.end is None else b""
        except FaultError:
            return None
        return out, body.end

    rng = random.Random(6)
    for stream in (damaged(rng, CHUNKS) for _ in range(1500)):
        assert decode([stream]) == decode([bytes([byte]) for byte in stream]), stream
