"""The peer protocol's wire format: version 1 stays as it is, and no bad message does harm."""

import math

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.model.server import Model
from coordinator.protocol.messages import Report
from nearload.lab.simulator.host import Host
from node.peer import codec
from tests.worlds import cluster

# Version 1, spelt out. Sites upgrade one at a time, so these must be understood for good.
MODEL = [50.0, 4, 0.0]
FLOW = [5, 0, 0.12, 0.0, 1.0, 1.0]
SIDE = {"model": MODEL, "fixed": 0.0, "foreign_room": None, "stakes": {"b": FLOW}, "round_trips": {"b": 0.0}}
REPORT = [5, 0, 0.12, 0.0, 1.0, {"b": 1.0}, {"a": 20.0}, MODEL, True, 0.0, None, 0.12, 900.0, 9.0, 3.0, 1.0]
AMENDMENT = {"id": 1, "origin": "a", "epoch": 5, "version": 0, "source": "a", "target": "b", "share": 0.5}
MESSAGES = [
    {"kind": "digest", "roster": 1, "stamps": [1], "names": ["b"]},
    {"kind": "ping", "number": 1, "stamp": 0},
    {"kind": "pong", "number": 1, "terms": 3, "record": None},
    {"kind": "ping_for", "target": "c"},
    {"kind": "witness", "target": "c", "reached": True},
    {"kind": "inquiry", "origins": ["b"]},
    {"kind": "offer", "side": SIDE, "stake": FLOW},
    {"kind": "proposal", "id": 1, "side": SIDE, "stake": FLOW},
    {"kind": "busy", "id": 1},
    {"kind": "agreement", "id": 1, "amendments": [AMENDMENT], "moved": 0.06, "gain": 0.5},
    {"kind": "amendment", **AMENDMENT},
    {"kind": "receipt", "id": 1, "stake": FLOW, "refused": False},
]


def delta(report=REPORT, name="b", address="b.example:7946", extra=()):
    payload = msgpack.packb([report, "b.example:7947", 0, None, True, False, False, 0, *extra])
    return {"kind": "delta", "records": [[name, 5, 0, 0, 1, address, 0, 0, payload, *extra]], "wanted": []}


def envelope(*messages, **fields):
    return msgpack.packb(
        {"v": 1, "cluster": "nearload", "sender": "b", "boot": 5, "to": "a", "messages": messages} | fields
    )


def replaced(values, index, value):
    return [*values[:index], value, *values[index + 1 :]]


def receiver():
    world = cluster("a")
    site = world.hosts["a"].daemon
    return site, lambda body, certified=None: site.receive(body, world.clock(world.hosts["a"]), certified)


def test_every_message_of_version_1_is_understood_and_written_the_same():
    decoded = codec.decode(envelope(delta(), *MESSAGES))
    written = msgpack.unpackb(codec.encode(decoded))["messages"]
    assert written[0] == delta()
    for message in written:
        assert message.pop("key", None) is None  # and adding a key to a map
        if "side" in message:
            del message["side"]["model"][len(MODEL) :]  # version 1 allows appending to an array
    assert written[1:] == [
        {**message, "amendments": [{**AMENDMENT, "kind": "amendment"}]} if "amendments" in message else message
        for message in MESSAGES
    ]


def test_what_a_later_version_adds_is_ignored():
    site, receive = receiver()
    report = [*Report(*replaced(REPORT, 7, [*Model(*MODEL), "new"])), "new"]
    message = delta(report, extra=[False, b"", None, "new"]) | {"new": 1}
    receive(envelope({"kind": "new"}, message, new=1))
    assert site.payloads["b"].report.price == 900
    assert site.gossip.members.table["b"].record.payload == message["records"][0][8]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        *(
            (envelope(delta(name="c"), delta(replaced(REPORT, 11, bad))), "report")
            for bad in (math.nan, math.inf, -1.0, "1", None)
        ),
        (envelope(delta(replaced(REPORT, 5, {"b": 0.7}))), "sum to 1"),
        (envelope(delta(replaced(REPORT, 7, [0.0, 4, 0.0]))), "report"),
        (envelope(delta(REPORT[:5])), "report"),
        (envelope(delta(name="b\nforged log line")), "printable"),
        (envelope(delta(address="b.example:7946/path")), "pattern"),
        (envelope(delta(address="b.example:99999")), "port"),
        (envelope(delta(), {"kind": "ping", "number": "1", "stamp": 0}), "number"),
        (envelope(delta(), {"kind": "amendment", **AMENDMENT, "share": math.nan}), "share"),
        (envelope(delta(), v=2), "version 2"),
        (envelope(delta(), cluster="other"), "cluster 'other'"),
        (envelope(delta(), to="c"), "for 'c'"),
        (envelope(*[delta()] * 33), "at most 32"),
        (envelope(delta(), padding=bytes(codec.MAX_BODY_BYTES)), "limit"),
        (envelope(delta())[:-3], "not msgpack"),
        (b"\x91" * 100_000, "not msgpack"),
        (b"", "not msgpack"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_whole(body, cause):
    site, receive = receiver()
    with pytest.raises(codec.Refused, match=cause):
        receive(body)
    assert not site.gossip.members.table


def test_a_sender_must_be_whom_its_certificate_names():
    site, receive = receiver()
    with pytest.raises(codec.Refused, match="calls itself 'b', but is 'c'"):
        receive(envelope(delta()), "c")
    assert not site.gossip.members.table


def mutated(data, value):
    if isinstance(value, dict | list) and value and data.draw(st.integers(0, 9)):
        key = data.draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
        inner = mutated(data, value[key])
        return value | {key: inner} if isinstance(value, dict) else replaced(value, key, inner)
    return data.draw(st.sampled_from([None, True, 0, 1, 2**62, -1, 0.0, 5e-324, 1.0, 1e9, 1e30, "a", "b", b"", [], {}]))


@given(st.data())
def test_a_damaged_message_is_refused_or_harmless(data):
    site, receive = receiver()
    receive(envelope(delta()))
    for message in MESSAGES:
        try:
            reply, _ = receive(envelope(mutated(data, message)))
        except codec.Refused:
            continue
        assert reply is None or codec.decode(reply)
    assert sum(codec.decode_payload(codec.encode_payload(site.payload())).report.shares.values()) == pytest.approx(1)


@pytest.mark.parametrize("strategy", ["cooperative", "selfish"])
@settings(max_examples=30)
@given(st.data())
def test_whatever_valid_figures_a_member_reports_the_others_go_on(strategy, data):
    world = cluster(Host("a", rate=120, settings={"strategy": strategy}), "b", Host("liar", rate=10))
    liar = world.hosts["liar"].daemon.default.coordinator
    honest, loads = liar.report, st.sampled_from([0.0, 1e-40, 1e-9, 1.0, 1e9])
    lies = {field: data.draw(loads) for field in ("demand", "pinned", "foreign_cap", "load", "price", "slope")}
    lies["model"] = data.draw(st.tuples(*map(st.sampled_from, ([1e-3, 1e8], [1, 100_000], [0.0, 1e-40, 6e4]))))
    lies["shares"] = data.draw(st.sampled_from([{"a": 1.0}, {"b": 0.5, "nobody": 0.5}, {"liar": 1.0, "a": 0.0}]))
    liar.report = lambda: honest()._replace(**lies)
    world.run(1500)
    assert world.stats.refused == 0
    assert "liar" in world.hosts["a"].daemon.default.view.peers
