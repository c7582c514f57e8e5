"""HTTP/2's own mechanisms: flow control, resets, GOAWAY and the limits on a connection."""

import asyncio
import random

import pytest
from h2.errors import ErrorCodes
from h2.settings import SettingCodes
from hyperframe.frame import ContinuationFrame, DataFrame, HeadersFrame, PingFrame, PriorityFrame, SettingsFrame

from node.config import load_config
from node.dataplane.builtin.http.http2.server import PREFACE
from node.dataplane.builtin.http.http2.session import LAST_STREAM_ID, MAX_CONTINUATIONS, MAX_CONTROL_FRAMES
from node.dataplane.haproxy.support import check_supported
from node.errors import UserError
from tests.node.dataplane.builtin.rig import ask, reply, responding, until
from tests.node.dataplane.builtin.rig_http2 import echo, head, silent

LARGE = random.Random(1).randbytes(1 << 20) * 48
POST = ask(method="POST", body=b"pay")


async def held_back(stream):
    """Wait until the stream's sender makes no more progress, and check that it is far from done."""
    sent = 0
    while not sent or sent != stream.sent_bytes:
        sent = stream.sent_bytes
        await asyncio.sleep(0.25)
    assert sent < len(LARGE) * 2 // 3  # a relay's socket buffers hold several MiB


async def test_a_stalled_stream_holds_its_sender_back_and_no_other_stream(front2, http2):
    async def handler(stream):
        if stream[":path"] == "/up":
            stream.held = True
        else:
            await (stream.respond(LARGE) if stream[":path"] == "/down" else echo(stream))

    site = await front2(handler)
    wire = await http2.connect(site)
    down = wire.open(head("/down"))
    down.held = True
    await until(lambda: site.backend.seen)
    up = wire.open(head("/up", "PUT"), end=False)
    await until(lambda: len(site.backend.seen) == 2)
    sending = asyncio.ensure_future(up.send(LARGE))
    await asyncio.gather(held_back(up), held_back(site.backend.seen[0]))
    assert (await wire.exchange(head(method="PUT"), LARGE[:500_000])).body == LARGE[:500_000]
    assert len(site.backend.wires) == 1
    down.release()
    site.backend.seen[1].release()
    await sending
    assert (await down.done()).body == LARGE
    await until(lambda: site.backend.seen[1].body == LARGE)


async def test_streams_share_a_connection_that_is_read_slowly(rig, http2):
    body = LARGE[: 2 << 20]
    site = await rig.front(responding(reply(body)), relayed=False)
    wire = await (await http2.connect(site)).greeted()
    wire.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 1 << 30})
    wire.transport.pause_reading()
    streams = [wire.open(head()) for _ in range(24)]
    await until(lambda: len(site.backend.seen) == 24)
    await asyncio.sleep(0.3)
    assert site.read().open_requests > 8
    wire.transport.resume_reading()
    assert all([(await stream.done()).body == body for stream in streams])


async def test_one_connections_settings_are_not_anothers(rig, http2):
    site = await rig.front(responding(reply(LARGE[:5000])), relayed=False)
    narrow, usual = await (await http2.connect(site)).greeted(), await (await http2.connect(site)).greeted()
    narrow.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 100})
    streams = [wire.open(head()) for wire in (narrow, usual)]
    streams[0].held = streams[1].held = True
    await until(lambda: [len(stream.body) for stream in streams] == [100, 5000])
    narrow.h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 5000})
    narrow.transmit()
    assert (await streams[0].done()).body == LARGE[:5000]


async def test_the_end_of_a_response_that_is_never_taken_is_dropped(rig, http2):
    site = await rig.front(responding(reply(LARGE[:70_000])), relayed=False)
    stream = (await http2.connect(site)).open(head())
    stream.held = True
    await until(lambda: len(stream.body) == 65_535)
    await rig.pass_time(61)
    assert (await stream.done()).reset_code is not None and not stream.ended


async def test_resets_pass_both_ways(front2, http2):
    site = await front2(silent)
    wire = await http2.connect(site)
    given_up, broken = wire.open(head(method="POST"), end=False), wire.open(head("/broken"))
    await until(lambda: len(site.backend.seen) == 2)
    theirs = {stream[":path"]: stream for stream in site.backend.seen}
    given_up.reset(ErrorCodes.CANCEL)
    assert (await theirs["/"].done()).reset_code == ErrorCodes.CANCEL
    theirs["/broken"].send_head([(":status", "200")])
    await broken.begun()
    theirs["/broken"].reset(ErrorCodes.CANCEL)
    assert (await broken.done()).reset_code == (ErrorCodes.CANCEL if site.server is site else ErrorCodes.INTERNAL_ERROR)
    assert len(site.backend.wires) == 1 and not site.backend.wires[0].lost


@pytest.mark.parametrize(
    ("code", "status", "runs"), [(ErrorCodes.REFUSED_STREAM, 200, 2), (ErrorCodes.INTERNAL_ERROR, 502, 1)]
)
async def test_a_post_is_sent_again_only_if_its_stream_was_refused(front2, code, status, runs):
    async def handler(stream):
        stream.reset(code) if stream.id == 1 else await echo(stream)

    site = await front2(handler)
    assert ((await site.exchange(POST)).status, len(site.backend.seen)) == (status, runs)


async def test_a_backend_that_refuses_every_stream_is_soon_left_for_another(rig, http2):
    async def refuse(stream):
        stream.reset(ErrorCodes.REFUSED_STREAM)

    refusing = await http2.backend(refuse)
    site = await rig.site("a", refusing, backend={"protocol": "http2"})
    assert ((await site.exchange(POST)).status, len(refusing.seen)) == (503, 3)
    site.plan({"a": 1.0}, await rig.site("b", await rig.backend()))
    assert (await site.exchange(POST)).body == b"pay"


async def test_after_a_backends_goaway_its_streams_finish_and_the_rest_move(front2):
    site = await front2(silent)
    responses = []
    for _ in range(2):
        responses.append(asyncio.ensure_future(site.exchange(POST)))
        await until(lambda: len(site.backend.seen) == len(responses))
    first = site.backend.seen[0]
    site.backend.handler = echo
    first.wire.go_away(first.id)
    assert (await responses[1]).body == b"pay" and len(site.backend.wires) == 2
    await first.respond(b"finished")
    assert (await responses[0]).body == b"finished"
    await until(lambda: first.wire.lost)


@pytest.mark.parametrize(("sent", "status", "runs"), [(ask(), 200, 2), (POST, 502, 1)], ids=["get", "post"])
async def test_a_backend_that_drops_a_used_connection_without_goaway(front2, sent, status, runs):
    async def handler(stream):
        stream.wire.transport.abort() if stream.id > 1 else await echo(stream)

    site = await front2(handler)
    await site.exchange(ask())
    assert ((await site.exchange(sent)).status, len(site.backend.seen) - 1) == (status, runs)


async def test_a_full_connection_to_a_backend_gets_a_second(rig, http2):
    backend = await http2.backend(silent, max_concurrent_streams=3)
    wire = await http2.connect(await rig.site("a", backend, backend={"protocol": "http2"}))
    streams = [wire.open(head()) for _ in range(7)]
    await until(lambda: len(backend.seen) == 7)
    assert [len(each.streams) for each in backend.wires] == [3, 3, 1]
    for stream in backend.seen:
        await stream.respond()
    assert [(await stream.done()).status for stream in streams] == [200] * 7


async def test_a_connection_that_was_silent_for_a_whole_request_gets_no_more(rig, http2):
    backend = await http2.backend()
    site = await rig.site("a", backend, backend={"protocol": "http2"})
    await site.exchange(ask())
    backend.wires[0].transport.pause_reading()
    waiting = asyncio.ensure_future(site.exchange(ask()))
    await until(lambda: site.read().in_service)
    await rig.pass_time(61)
    assert ((await waiting).status, (await site.exchange(ask())).status, len(backend.wires)) == (504, 200, 2)


async def test_stopping_sends_goaway_and_finishes_the_open_streams(front2, http2):
    site = await front2(silent, timeouts={"drain_s": 20})
    wire = await http2.connect(site)
    stream = wire.open(head())
    await until(lambda: site.backend.seen)
    stopping = asyncio.ensure_future(site.stop())
    await until(lambda: len(wire.goaways) == 2)
    assert [(each.last_stream_id, each.error_code) for each in wire.goaways] == [(LAST_STREAM_ID, 0), (stream.id, 0)]
    assert (await wire.exchange(head())).reset_code == ErrorCodes.REFUSED_STREAM
    await site.backend.seen[0].respond(LARGE[:300_000])
    assert (await stream.done()).body == LARGE[:300_000]
    await stopping


async def test_a_clients_goaway_lets_its_streams_finish(front2, http2):
    site = await front2(silent)
    wire = await http2.connect(site)
    stream = wire.open(head())
    wire.go_away(0)
    await (await until(lambda: site.backend.seen))[0].respond()
    assert (await stream.done()).body == b"ok"


async def test_a_connection_without_streams_is_closed_however_much_it_pings(rig, http2, virtual_time):
    wire = await http2.connect(await rig.front(None, relayed=False))
    await wire.exchange(head())
    await rig.pass_time(70)
    wire.h2.ping(b"12345678")
    wire.heard.clear()
    wire.transmit()
    await wire.heard.wait()
    assert wire.goaways == []
    await rig.pass_time(6)  # past keepalive_s since the request, but not since the ping
    await rig.pass_time(1)  # for the second GOAWAY
    await until(lambda: wire.lost)
    assert wire.goaways[-1].error_code == ErrorCodes.NO_ERROR


async def test_streams_beyond_the_limits_are_refused_one_by_one(rig, http2):
    backend = await http2.backend(silent)
    site = await rig.site("a", backend, backend={"protocol": "http2"}, limits={"streams": 3, "connections": 4})
    first, second = await http2.connect(site), await http2.connect(site)
    await first.greeted()
    assert first.h2.remote_settings.max_concurrent_streams == 3
    del first.h2.remote_settings[SettingCodes.MAX_CONCURRENT_STREAMS]
    streams = [first.open(head()) for _ in range(4)]
    assert (await streams[3].done()).reset_code == ErrorCodes.REFUSED_STREAM
    streams[3] = second.open(head())
    assert "limits.connections" in (await second.exchange(head()))["proxy-status"]
    await until(lambda: len(backend.seen) == 4)
    for stream in backend.seen:
        await stream.respond()
    assert [(await stream.done()).status for stream in streams] == [200] * 4


async def ends_with(wire, code):
    await until(lambda: wire.lost)
    assert wire.goaways[-1].error_code == code


async def test_resets_are_limited_by_their_rate(rig, http2, virtual_time):
    site = await rig.front(None, relayed=False, limits={"streams": 10, "resets_per_s": 2})
    wire = await http2.connect(site)

    def open_and_reset(count):
        for _ in range(count):
            wire.h2.send_headers(stream_id := wire.h2.get_next_available_stream_id(), head(), end_stream=True)
            wire.h2.reset_stream(stream_id, ErrorCodes.CANCEL)
        wire.transmit()

    for _ in range(3):
        open_and_reset(9)
        assert (await wire.exchange(head())).status == 200
        await rig.pass_time(5)
    open_and_reset(12)
    await ends_with(wire, ErrorCodes.ENHANCE_YOUR_CALM)
    assert len(site.backend.seen) == 3  # a stream that is reset in the same read starts no work


def frames(*made):
    return b"".join(frame.serialize() for frame in made)


async def test_closed_streams_are_forgotten_and_late_frames_for_them_harm_nothing(rig, http2):
    site = await rig.front(None, relayed=False)
    wire = await http2.connect(site)
    for _ in range(20):
        await wire.exchange(head())
    wire.transmit(frames(DataFrame(1, b"late"), HeadersFrame(3, b"\x90", flags=["END_HEADERS", "END_STREAM"])))
    assert ((await wire.exchange(head())).status, wire.goaways, len(site.backend.seen)) == (200, [], 21)
    (connection,) = site._users.connections
    assert connection.h2.streams == connection.streams == {}


UNFINISHED_HEAD = HeadersFrame(1, b"\x82")
# An HPACK bomb: a header of 4,000 bytes is added to the table, and each further byte repeats it.
INFLATING_HEAD = HeadersFrame(1, b"\x40\x01a\x7f\xa1\x1e" + b"x" * 4000 + b"\xbe" * 40, flags=["END_HEADERS"])
CALM = ErrorCodes.ENHANCE_YOUR_CALM


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        (frames(UNFINISHED_HEAD, *[ContinuationFrame(1)] * (MAX_CONTINUATIONS + 1)), CALM),
        (frames(UNFINISHED_HEAD, *[ContinuationFrame(1, bytes(16_384))] * 9), CALM),
        (frames(INFLATING_HEAD), CALM),
        (frames(SettingsFrame(0, dict.fromkeys(range(100, 133), 1))), CALM),
        *((frames(each) * MAX_CONTROL_FRAMES * 3, CALM) for each in (PingFrame(0), SettingsFrame(0), PriorityFrame(1))),
        (frames(DataFrame(1, bytes(16_385)))[:9], ErrorCodes.FRAME_SIZE_ERROR),
        (frames(HeadersFrame(1, b"\xff\xff\xff", flags=["END_HEADERS"])), ErrorCodes.PROTOCOL_ERROR),
        (frames(HeadersFrame(2, b"\x82", flags=["END_HEADERS"])), ErrorCodes.PROTOCOL_ERROR),
    ],
    ids=[
        "continuations",
        "head-bytes",
        "inflating",
        "many-settings",
        "pings",
        "settings",
        "priorities",
        "frame",
        "hpack",
        "even-id",
    ],
)
async def test_frames_beyond_a_limit_end_the_connection_and_no_other(rig, http2, virtual_time, sent, code):
    site = await rig.front(None, relayed=False)
    wire, other = await (await http2.connect(site)).greeted(), await http2.connect(site)
    wire.h2._receive_settings_frame = lambda frame: ([], [])
    wire.transmit(sent)
    await ends_with(wire, code)
    assert (await other.exchange(head())).status == 200


async def test_a_head_that_is_never_finished_times_out(rig, http2):
    site = await rig.front(None, relayed=False)
    wire = await http2.connect(site)
    await wire.exchange(head())
    wire.heard.clear()
    wire.transmit(frames(PingFrame(0), HeadersFrame(3, b"\x82")))
    await wire.heard.wait()
    await rig.pass_time(11)
    await ends_with(wire, CALM)


async def test_frames_split_at_every_byte_and_damaged_frames_do_not_break_the_forwarder(rig, http2):
    site = await rig.front(None, relayed=False)
    headers = b"\x83\x86\x84\x01\x01a"  # POST, http, / and an authority
    request = HeadersFrame(1, headers, flags=["END_HEADERS"]), DataFrame(1, b"abc", flags=["END_STREAM"])
    opening = PREFACE + frames(SettingsFrame(0))
    wire = await site.connect()
    await wire.send_slowly(*(bytes([byte]) for byte in opening + frames(*request)))
    await wire.read_until(b"abc")

    rng = random.Random(4)
    for _ in range(300):
        data = bytearray(frames(*request, HeadersFrame(3, headers, flags=["END_HEADERS"]), DataFrame(3, b"x")))
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice([rng.randrange(10), rng.randrange(256)])
        wire = await site.connect()
        await wire.send_slowly(opening + data)
        wire.writer.close()
    await rig.settled()
    assert (await (await http2.connect(site)).exchange(head())).status == 200


async def test_http_2_is_spoken_only_to_users_and_only_if_it_is_on(rig):
    site = await rig.site("a", listen_http2=False)
    for address in (site.config.listen, site.config.relay_listen):
        assert (await (await rig.connect(address)).exchange(PREFACE)).status == 505


def config_with(tmp_path, text):
    (tmp_path / "site.toml").write_text(f'name = "a"\nbackend.urls = ["http://a"]\n{text}\n')
    return load_config(tmp_path / "site.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('backend.protocol = "grpc"', "backend.protocol: .*'http1' or 'http2'"),
        ('backend.health.grpc_service = ""', 'needs protocol = "http2"'),
        ('backend.protocol = "http2"\nbackend.health = {path = "/", grpc_service = ""}', "either path or grpc_service"),
        ('backend.protocol = "http2"\nbackend.health.grpc_service = "a b"', "backend.health.grpc_service"),
        ("limits.streams = 0", "limits.streams"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        config_with(tmp_path, text)


def test_haproxy_refuses_only_the_limit_on_resets_of_the_keys_of_http_2(tmp_path):
    keys = {"backend.protocol": '"http2"', "backend.health.grpc_service": '""', "listen_http2": "false"}
    keys |= {"limits.streams": "10", "limits.resets_per_s": "10"}
    plane = 'dataplane = {kind = "haproxy", socket = "/run/h.sock"}\n'
    with pytest.raises(UserError) as refusal:
        check_supported(config_with(tmp_path, plane + "\n".join(f"{key} = {value}" for key, value in keys.items())))
    assert [key for key in keys if key in str(refusal.value)] == ["limits.resets_per_s"]
    check_supported(config_with(tmp_path, plane + 'backend.protocol = "http1"'))
