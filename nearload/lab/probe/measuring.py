"""The check of the paper's appendix: round trips to peers under steps of background traffic."""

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

BODIES_PER_S = 50  # at low rates, so that the traffic is steady rather than in bursts
MAX_BODIES_IN_FLIGHT = 16  # for each peer
MAX_LOST_IN_A_ROW = 3
TIMEOUT_S = 3.0
SETTLING_SAMPLES = 5  # the intervals for which traffic flows before a step's first sample


@dataclass
class Measurement:
    """One peer during one step."""

    rtts_ms: list[float] = field(default_factory=list)
    lost: int = 0
    achieved_kb_s: float = 0.0
    refused: int = 0
    """Background bodies that failed or that the peer turned away."""


class _Refused(Exception):
    pass


_FAILURES = (aiohttp.ClientError, TimeoutError, _Refused)


class _Peer:
    """Samples have a connection of their own, so that they never wait behind a background body."""

    def __init__(self, name: str, address: HostPort, credentials: Credentials | None) -> None:
        self.name, self.address = name, address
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
        async with session.post(self._url, data=body, allow_redirects=False, **self._tls) as answer:
            if answer.status != 204:
                raise _Refused(f"it answered {answer.status}")

    async def warm_up(self) -> str | None:
        """Opens the connection for samples. Returns why that failed."""
        try:
            await self._post(self._sampling, b"")
        except _FAILURES as error:
            return " ".join(str(error).split()) or f"no answer in {TIMEOUT_S:g} s"
        return None

    async def sample(self, into: Measurement, samples: int, interval_s: float) -> None:
        await asyncio.sleep(SETTLING_SAMPLES * interval_s)
        lost_in_a_row, warm = 0, False
        while len(into.rtts_ms) + into.lost < samples and lost_in_a_row < MAX_LOST_IN_A_ROW:
            start = time.perf_counter()
            if await self.warm_up():
                into.lost, lost_in_a_row, warm = into.lost + 1, lost_in_a_row + 1, False
            elif warm:
                into.rtts_ms.append((time.perf_counter() - start) * 1000)
                lost_in_a_row = 0
            else:
                warm = True  # this one may have paid for a handshake
            await asyncio.sleep(start + interval_s - time.perf_counter())

    async def flood(self, into: Measurement, kb_s: float, until: asyncio.Event) -> None:
        """Sends at most `kb_s`. What the path cannot take in time is skipped, never made up in a burst."""
        if not kb_s:
            return
        # Random, so that a tunnel cannot compress it.
        body = os.urandom(max(1, min(MAX_PROBE_BYTES, int(kb_s * 1000 / BODIES_PER_S))))
        period_s, delivered = len(body) / (kb_s * 1000), 0
        in_flight: set[asyncio.Task[None]] = set()

        async def send() -> None:
            nonlocal delivered
            try:
                await self._post(self._background, body)
                delivered += len(body)
            except _FAILURES:
                into.refused += 1

        start = due = time.perf_counter()
        async with asyncio.TaskGroup() as group:
            while not until.is_set():
                if len(in_flight) < MAX_BODIES_IN_FLIGHT:
                    in_flight.add(task := group.create_task(send()))
                    task.add_done_callback(in_flight.discard)
                due = max(due + period_s, time.perf_counter())
                await asyncio.sleep(due - time.perf_counter())
        into.achieved_kb_s = delivered / 1000 / max(due - start, period_s)


async def measure(
    addresses: Mapping[str, HostPort],
    credentials: Credentials | None,
    steps_kb_s: Sequence[float],
    samples: int,
    interval_s: float,
    tell: Callable[[str], None],
) -> dict[str, list[Measurement]]:
    """For each peer that answers, a measurement for each step."""
    peers = [_Peer(name, address, credentials) for name, address in addresses.items()]
    try:
        faults = dict(zip(peers, await asyncio.gather(*(peer.warm_up() for peer in peers)), strict=True))
        missing = [f"{peer.name} at {peer.address}: {fault}" for peer, fault in faults.items() if fault]
        results: dict[_Peer, list[Measurement]] = {peer: [] for peer in peers if not faults[peer]}
        if not results:
            raise UserError("no peer answers a probe: " + "; ".join(missing[:3]))
        for line in missing:
            tell(f"leaving out {line}")
        for number, kb_s in enumerate(steps_kb_s, 1):
            tell(f"step {number} of {len(steps_kb_s)}: {kb_s:g} kB/s to each peer")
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
            group.create_task(peer.flood(measurement, kb_s, sampled))
        await asyncio.gather(*(peer.sample(measurement, samples, interval_s) for peer, measurement in step.items()))
        sampled.set()
