"""The caches in our HPACK encoder and decoder never change a result, whatever happens to the dynamic table."""

import random

import hpack

from node.dataplane.builtin.http.http2.compression import Decoder, Encoder


def test_encoder_and_decoder_agree_with_hpack_through_evictions_and_resizes():
    rng = random.Random(1)
    pool = [(b"name-%d" % (number % 5), b"v" * number * 9) for number in range(12)] + [(b":status", b"200")]
    pairs = [(Encoder(), hpack.Decoder()), (hpack.Encoder(), Decoder(1 << 16))]
    for _ in range(600):
        if rng.random() < 0.2:
            size = rng.choice([0, 60, 150, 400, 4096])
            for encoder, _ in pairs:
                encoder.header_table_size = size
        heads = [rng.sample(pool, rng.randint(1, 2)) for _ in range(2)]
        for headers in heads * 3:
            for encoder, decoder in pairs:
                assert decoder.decode(encoder.encode(headers), raw=True) == headers


def test_secrets_are_never_compressed():
    encoder, secrets = Encoder(), [(b"cookie", b"session=1234"), (b"authorization", b"Bearer 1234")]
    first, second = (encoder.encode([*secrets, (b"accept", b"text/plain")]) for _ in range(2))
    assert (second.count(b"1234"), b"text/plain" in first, b"text/plain" in second) == (2, True, False)
