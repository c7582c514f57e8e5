"""Learns a site's size k: the number of requests that its backends run at once without slowing down.

The method is Bayesian inference on a grid. Each candidate k predicts that a request which shares the backends with n
requests in all takes max(1, n/k) times as long. There are two orders of service: in a *queue*, n is the number in
flight when the request began, and on *shared cores* it is the mean while it ran. The evidence is summed in nats:

- How long single requests took, by a gamma likelihood. It tells most when the work is regular.
- How often requests end at each n, by a Poisson likelihood. It tells all when the work is exponential, in either order
  of service, and it counts the requests that have not ended.
- Overtaking: in a queue for k workers, no request can finish ahead of k earlier ones.
- Whether the quick requests slowed down too. If not, a rising n is long polls or a new slow kind of request.

Requests are compared only within a *block* of some hundreds, so that work which grows is not taken for a queue.

Evidence only bounds k from below until requests have been seen to wait, so the busiest site would look the largest.
Sites are therefore taken to be alike: each adopts the size of the best-informed peer that its own evidence allows.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from coordinator.estimation.service_log import BUCKETS, Sample, histogram
from coordinator.model.arrays import Floats
from coordinator.model.server import Model

BLOCK_REQUESTS, BLOCK_TURNOVERS, MAX_BLOCK_REQUESTS = 256, 16, 2048
"""A block has at least this many requests, and this many for each worker, up to a maximum."""
OVERLAP = 4
"""One request in this many also counts in the next block."""
MAX_NATS = 32.0
"""No size is ruled out by more than this, so that the estimate can follow when the backends change."""
PRIOR_MEDIAN = 3
"""The prior gives a size of k or more the probability (PRIOR_MEDIAN + 1) / (PRIOR_MEDIAN + k)."""
SHARED_CORES_NATS = 1.0
"""The log-prior penalty on shared cores, so that a queue is assumed first."""
MIN_QUANTILE, MAX_QUANTILE = 0.2, 0.5
"""The estimate is a low quantile of the posterior, since too large a size costs a backlog. Too small a size costs
needless relays, so the quantile rises by the share of a request's time that a relay takes."""
SETTLED = 0.95
"""The size counts as learnt once it is this likely to be below a number in flight that has been seen."""
ALIKE_NATS = 2.0
"""The log-odds that two sites have the same size. Stronger evidence against a peer's size rejects it."""
ALIKE_CAPACITY_FACTOR = 2.0
"""A server that batches slows gradually, and so looks like a few shared cores at whatever load it has had. Such a site
adopts a peer's size all the same, unless that peer's capacity is more than this many times its own."""
MIN_DISPERSION = 0.1
"""A floor on the squared coefficient of variation of the work, since the model itself is only approximate."""
ACCOUNTED_SHARE = 0.7
"""If ended requests account for less of the time in flight, the rest may be of a slower kind, and not in a queue."""
OVERTAKING_NATS = 3.0
"""The evidence against a queue for k workers from each request that overtook k others."""
FAR_BEHIND, FAR_BEHIND_NATS = 1.25, 0.15
"""The evidence against shared cores from each request that began behind this many times more than any overtook."""
SMALL_POOL = 8
"""Only the very quickest requests overtake more others than this, and the work may have none so quick."""


@lru_cache(maxsize=8)
def _candidates(concurrency: int | None) -> tuple[Floats, Floats, Floats]:
    """The sizes. Then a request's speed, by bucket of the number in flight and by size, and its logarithm."""
    sizes = BUCKETS[1:] if concurrency is None else np.array([float(concurrency)])
    speeds = np.minimum(1.0, sizes / np.maximum(BUCKETS, 1)[:, None])
    return sizes, speeds, np.log(speeds)


class _Block:
    """The requests that are compared with each other. The attributes are growths of those of `ServiceTotals`."""

    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self.time_at = self.ended_at = 0 * BUCKETS
        self.served_ms = 0.0

    @property
    def held_ms(self) -> float:
        """The time in flight of all requests, ended or not."""
        return float(self.time_at @ BUCKETS)

    @property
    def accounted_share(self) -> float:
        return self.served_ms / self.held_ms if self.held_ms and self.ended_at.any() else 0.0

    def thin_out(self) -> None:
        """Begins the next block. A part stays, or a surge that came just now would have nothing to be compared with."""
        self.samples = self.samples[OVERLAP - 1 :: OVERLAP]
        self.time_at, self.ended_at = self.time_at / OVERLAP, self.ended_at / OVERLAP
        self.served_ms /= OVERLAP


class SizeFit:
    """With a written `concurrency`, that is the only candidate."""

    def __init__(self, concurrency: int | None) -> None:
        self._sizes, self._speeds, self._log_speeds = _candidates(concurrency)
        prior = -np.diff(1 / (self._sizes + PRIOR_MEDIAN), append=0.0)
        self._prior = prior / prior.sum()
        self._earlier_nats = np.zeros((2, len(self._sizes)))
        """The log-likelihood of the finished blocks, for a queue and for shared cores, by size."""
        self._block = _Block()
        self._fitted = self._most_in_flight = 0
        self._fitted_ms = 0.0
        self._peers: list[Model] = []
        self._capacity = 0.0
        self._travel_share = 1.0
        self.typical_ms = 0.0
        """The median time of a request, without its waiting."""
        self._decide(self._earlier_nats)

    def add(self, samples: Sequence[Sample], time_at: Floats, ended_at: Floats, served_ms: float) -> None:
        """Takes what has happened since the last reading."""
        block = self._block
        block.samples += samples
        block.time_at, block.ended_at = block.time_at + time_at, block.ended_at + ended_at
        block.served_ms += served_ms
        count, held_ms = len(block.samples), block.held_ms
        is_large = count >= max(BLOCK_REQUESTS, BLOCK_TURNOVERS * self._own_size)
        is_full = (is_large and block.accounted_share > ACCOUNTED_SHARE) or count >= MAX_BLOCK_REQUESTS
        # A fit takes a millisecond, so it is repeated only when the result may have changed.
        most = max((sample.in_flight_at_start for sample in samples), default=0)
        is_refuted = not self.is_shared and any(sample.overtook >= self._own_size for sample in samples)
        has_grown = count >= 1.5 * self._fitted or held_ms > 1.5 * self._fitted_ms or most > self._most_in_flight
        if not count or not (is_full or is_refuted or has_grown):
            return
        self._most_in_flight, self._fitted, self._fitted_ms = max(self._most_in_flight, most), count, held_ms
        took_ms, work, at_start, mean, overtook = np.array(block.samples).T
        times_ms, in_flight = np.maximum(took_ms / work, 1e-3), (np.maximum(at_start, 1), np.maximum(mean, 1))
        nats = self._earlier_nats + self._log_likelihood(times_ms, in_flight, np.maximum(overtook, 0))
        nats = np.maximum(nats - nats.max(), -MAX_NATS)
        self._decide(nats)
        busy_ms = float(block.time_at @ np.minimum(BUCKETS, self._own_size))
        self._capacity = self._own_size * float(block.ended_at.sum() * work.mean()) / busy_ms if busy_ms else 0.0
        if count >= BLOCK_REQUESTS // OVERLAP or not self._earlier_nats.any():
            self.typical_ms = float(np.median(times_ms * np.minimum(1, self.concurrency / in_flight[self.is_shared])))
        if is_full:
            block.thin_out()
            self._earlier_nats, self._fitted, self._fitted_ms = nats, len(block.samples), held_ms / OVERLAP

    def _log_likelihood(self, times_ms: Floats, in_flight: tuple[Floats, Floats], overtook: Floats) -> Floats:
        """Of the current block. `in_flight` has each request's n for a queue, and for shared cores."""
        block, count = self._block, len(times_ms)

        def deviance(requests: Floats, spent_ms: Floats) -> Floats:
            """Both are histograms. The service time is unknown, and is set to fit each size best."""
            mean_log_speed = requests @ self._log_speeds / requests.sum()
            per_request: Floats = np.log(spent_ms @ self._speeds + 1e-9) - mean_log_speed
            return count * per_request

        by_times = np.array([deviance(histogram(n, np.ones(count)), histogram(n, times_ms)) for n in in_flight])
        order, best = np.unravel_index(by_times.argmin(), by_times.shape)
        works = times_ms * np.minimum(1, self._sizes[best] / in_flight[order])
        dispersion = max(MIN_DISPERSION, float(np.var(works / works.mean()) * count + 2) / (count + 1))
        unfelt = self._against_unfelt_queues(times_ms, in_flight[1])
        by_ends = deviance(block.ended_at, block.time_at * BUCKETS) if block.accounted_share else 0 * unfelt
        # The two likelihoods describe the same requests, so they share one weight. The ends get less of it if the work
        # is regular, since requests that begin together then end together, and if many requests have not ended.
        ends_weight = min(1.0, (2 * dispersion) ** 2, 1 / dispersion)
        ends_weight *= min(1.0, block.accounted_share / ACCOUNTED_SHARE) ** 2
        ends_weight *= min(1.0, block.accounted_share) ** float(unfelt[by_ends.argmin()])
        nats: Floats = -((1 / dispersion - ends_weight) * by_times + ends_weight * by_ends)
        nats[1] -= unfelt  # for a queue, overtaking settles that question
        return nats - self._against_overtaking(in_flight[0], overtook, dispersion)

    def _against_overtaking(self, at_start: Floats, overtook: Floats, dispersion: float) -> Floats:
        """Overtaking k others refutes a queue for k. Its absence tells against a size at which nobody would wait."""
        most = float(overtook.max()) + 1
        too_many = len(overtook) - np.searchsorted(np.sort(overtook), self._sizes)
        # With uneven work, a request that ran beside m others would overtake any number of them with equal chance.
        beside = np.clip(at_start[at_start > most], most, np.maximum(most, self._sizes[:, None]))
        missing = np.log(beside / most).sum(axis=1) * min(1.0, dispersion, SMALL_POOL / most) ** 2
        # In a long queue all times are alike, and would fit shared cores as well.
        on_cores = missing[-1] + FAR_BEHIND_NATS * np.count_nonzero(at_start > FAR_BEHIND * most)
        return np.array([OVERTAKING_NATS * too_many + missing, np.full_like(missing, on_cores)])

    def _against_unfelt_queues(self, times_ms: Floats, in_flight: Floats) -> Floats:
        """A z-test on the first quartile of the times: did it rise with the number in flight as each size predicts?"""
        is_high = np.log(in_flight) > np.log(in_flight).mean()
        halves = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        if min(map(len, halves)) < 4:
            return 0 * self._sizes
        # The spread between the neighbouring quantiles gives the quartile's standard error.
        low, high = (np.log(np.quantile(times_ms[half], (0.15, 0.25, 0.35))) for half in halves)
        variance = 5 * (np.ptp(low) ** 2 / len(halves[0]) + np.ptp(high) ** 2 / len(halves[1])) + MIN_DISPERSION**2 / 2
        lower, higher = (histogram(in_flight[half], np.full(len(half), 1 / len(half))) for half in halves)
        shortfall: Floats = np.maximum(0, (lower - higher) @ self._log_speeds - max(0, high[1] - low[1]))
        return shortfall**2 / (2 * float(variance))

    def _decide(self, nats: Floats) -> None:
        in_queue, on_cores = np.exp(nats - [[0], [SHARED_CORES_NATS]]) * self._prior
        posterior = (in_queue + on_cores) / (in_queue + on_cores).sum()
        self._cumulative = posterior.cumsum()
        self.is_shared = bool(on_cores.sum() > in_queue.sum())
        """Whether shared cores are likelier than a queue."""
        self._log_bayes_factors = np.log(posterior / self._prior)
        self.nats = max(0.0, float(posterior @ self._log_bayes_factors))
        """How much this site's own requests have said: the Kullback-Leibler divergence of posterior from prior."""
        self.settled = self._quantile(SETTLED) < self._most_in_flight
        self.consult(self._peers, self._travel_share)

    def _quantile(self, share: float) -> int:
        return int(self._sizes[np.searchsorted(self._cumulative, share)])

    def consult(self, peers: Iterable[Model], travel_share: float) -> None:
        """Takes the peers' models, and the travel to the nearest one over the time of a request."""
        self._travel_share = travel_share
        self._own_size = self._quantile(min(MAX_QUANTILE, MIN_QUANTILE + travel_share))
        self._peers = sorted(peers, key=lambda peer: -peer.size_nats) if len(self._sizes) > 1 else []
        # Only better-informed peers count, so that no size goes in circles.
        alike = (peer.concurrency for peer in self._peers if peer.size_nats > self.nats and self._may_be_like(peer))
        self.concurrency: int = next(alike, self._own_size)

    def _may_be_like(self, peer: Model) -> bool:
        if peer.concurrency > self._sizes[-1]:
            return False
        if (
            self.is_shared
            and self._own_size < peer.concurrency
            and peer.capacity < ALIKE_CAPACITY_FACTOR * self._capacity
        ):
            return True
        return bool(np.interp(peer.concurrency, self._sizes, self._log_bayes_factors) > -ALIKE_NATS)
