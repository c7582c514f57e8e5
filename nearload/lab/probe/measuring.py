"""Measures round trips to peers while sending them background traffic, for `nearload probe`.

A run has several *steps*, each with a higher rate of background traffic. Both the traffic and the timed requests are
POSTs to the probe route of a peer's `peer_listen`, which discards the body and responds with 204.
"""

import asyncio
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from node.config.fields import HostPort
from node.errors import UserError
from node.peer_api import MAX_PROBE_BYTES, PROBE_PATH
from node.tls.credentials import Credentials, server_name

BODIES_PER_S = 50  # background traffic is split into this many requests, so that it is steady and not bursty
MAX_BODIES_IN_FLIGHT = 16  # for each peer
MAX_CONSECUTIVE_LOSSES = 3  # lost samples that end a step early for that peer
TIMEOUT_S = 3.0
SETTLING_SAMPLES = 5  # sampling intervals for which background traffic flows before a step's first sample


@dataclass
class Measurement:
    """The samples of one peer during one step."""

    rtts_ms: list[float] = field(default_factory=list)
    lost: int = 0
    achieved_kb_s: float = 0.0
    refused: int = 0
    """Background requests that failed, or that the peer rejected."""


class _UnexpectedStatus(Exception):
    """The peer responded, but not with 204."""


_FAILURES = (aiohttp.ClientError, TimeoutError, _UnexpectedStatus)


class _Peer:
    """The connections to one peer. Samples have their own, so that they never wait behind background traffic."""

    def __init__(self, name: str, address: HostPort, credentials: Credentials | None) -> None:
        self.name = name
        self.address = address
        self._url = f"{'https' if credentials else 'http'}://{address}{PROBE_PATH}"
        self._tls: dict[str, Any] = (
            {"ssl": credentials.client_context, "server_hostname": server_name(name)} if credentials else {}
        )
        timeout = aiohttp.ClientTimeout(total=TIMEOUT_S)
        self._sampling = aiohttp.ClientSession(timeout=timeout)
        self._background = aiohttp.ClientSession(timeout=timeout)

    async def close(self) -> None:
        await self._sampling.close()
        await self._background.close()

    async def _post(self, session: aiohttp.ClientSession, body: bytes) -> None:
        async with session.post(self._url, data=body, allow_redirects=False, **self._tls) as response:
            if response.status != 204:
                raise _UnexpectedStatus(f"it responded with {response.status}")

    async def ping(self) -> str | None:
        """Send an empty request on the sampling connection. Return why it failed, or None if it succeeded."""
        try:
            await self._post(self._sampling, b"")
        except _FAILURES as error:
            return " ".join(str(error).split()) or f"no response in {TIMEOUT_S:g} s"
        return None

    async def sample(self, measurement: Measurement, samples: int, interval_s: float) -> None:
        """Time up to `samples` pings, at least `interval_s` apart."""
        await asyncio.sleep(SETTLING_SAMPLES * interval_s)
        consecutive_losses = 0
        warm = False
        while len(measurement.rtts_ms) + measurement.lost < samples and consecutive_losses < MAX_CONSECUTIVE_LOSSES:
            start = time.perf_counter()
            if await self.ping():
                measurement.lost += 1
                consecutive_losses += 1
                warm = False
            elif warm:
                measurement.rtts_ms.append((time.perf_counter() - start) * 1000)
                consecutive_losses = 0
            else:
                warm = True  # this sample is discarded, since it may include a TCP and TLS handshake
            await asyncio.sleep(start + interval_s - time.perf_counter())

    async def send_background(self, measurement: Measurement, kb_s: float, until: asyncio.Event) -> None:
        """Send at most `kb_s` until the event is set. What the link cannot carry is skipped, and never sent later."""
        if not kb_s:
            return
        # Random, so that a tunnel cannot compress it.
        body = os.urandom(max(1, min(MAX_PROBE_BYTES, int(kb_s * 1000 / BODIES_PER_S))))
        period_s = len(body) / (kb_s * 1000)
        delivered = 0
        in_flight: set[asyncio.Task[None]] = set()

        async def send() -> None:
            nonlocal delivered
            try:
                await self._post(self._background, body)
                delivered += len(body)
            except _FAILURES:
                measurement.refused += 1

        start = due = time.perf_counter()
        async with asyncio.TaskGroup() as group:
            while not until.is_set():
                if len(in_flight) < MAX_BODIES_IN_FLIGHT:
                    in_flight.add(task := group.create_task(send()))
                    task.add_done_callback(in_flight.discard)
                due = max(due + period_s, time.perf_counter())
                await asyncio.sleep(due - time.perf_counter())
        measurement.achieved_kb_s = delivered / 1000 / max(due - start, period_s)


async def measure(
    addresses: Mapping[str, HostPort],
    credentials: Credentials | None,
    steps_kb_s: Sequence[float],
    samples: int,
    interval_s: float,
    report: Callable[[str], None],
) -> dict[str, list[Measurement]]:
    """Run every step. Return one measurement a step for each peer, leaving out peers that fail a first ping."""
    peers = [_Peer(name, address, credentials) for name, address in addresses.items()]
    try:
        errors = dict(zip(peers, await asyncio.gather(*(peer.ping() for peer in peers)), strict=True))
        missing = [f"{peer.name} at {peer.address}: {error}" for peer, error in errors.items() if error]
        results: dict[_Peer, list[Measurement]] = {peer: [] for peer in peers if not errors[peer]}
        if not results:
            raise UserError("no peer responds to a probe: " + "; ".join(missing[:3]))
        for line in missing:
            report(f"leaving out {line}")
        for number, kb_s in enumerate(steps_kb_s, 1):
            report(f"step {number} of {len(steps_kb_s)}: {kb_s:g} kB/s to each peer")
            step = {peer: Measurement() for peer in results}
            await _run_step(step, kb_s, samples, interval_s)
            for peer, measurement in step.items():
                results[peer].append(measurement)
        return {peer.name: measurements for peer, measurements in results.items()}
    finally:
        for peer in peers:
            await peer.close()


async def _run_step(step: Mapping[_Peer, Measurement], kb_s: float, samples: int, interval_s: float) -> None:
    sampled = asyncio.Event()
    async with asyncio.TaskGroup() as group:
        for peer, measurement in step.items():
            group.create_task(peer.send_background(measurement, kb_s, sampled))
        await asyncio.gather(*(peer.sample(measurement, samples, interval_s) for peer, measurement in step.items()))
        sampled.set()
