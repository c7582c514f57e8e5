"""The pair exchange. Site i starts one each round; j answers at once, so only i ever waits.

i                               j                    each origin k
Inquiry, to a few  ---------->
                   <----------  Offer
Proposal, to the best  ------>  runs Algorithm 1
                   <----------  Agreement, or Busy
                                Amendment  -------->  applies it at most once
                   <-------------------------------   Receipt, to both

state      event                                      next state
idle       a round starts, with somebody to ask       asking
asking     all offers are in, or time is up           proposing, or idle if no offer gains anything
proposing  Agreement, or the lease runs out           idle
proposing  Busy                                       proposing to the next best, or idle
proposing  Proposal                                   the same; answers Busy
proposing  the partner's own Proposal, if we yield    idle; answers it
"""

import math
import random
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from coordinator.protocol.messages import Agreement, Amendment, Busy, Inquiry, Offer, Proposal, Send
from coordinator.protocol.partners import Partners
from coordinator.protocol.transfer import bargain
from coordinator.protocol.view import ClusterView

MOST_ASKED, FEWEST_ASKED = 8, 2  # in a round; halved after each round in which no offer gained anything
ASKING_ROUNDS = 0.3  # how long to wait for a better offer, once there is a good one
LEASE_MS = 500  # plus three round trips
REMEMBERED_PROPOSALS = 256
REMEMBERED_EXCHANGES = 20


class Concluded(NamedTuple):
    at_ms: float
    partner: str
    agreement: Agreement


class _Lease(NamedTuple):
    id: int
    partner: str


class _Prospect(NamedTuple):
    gain: float
    origins: tuple[str, ...]


class Exchange:
    def __init__(self, view: ClusterView, amend: Callable[[Amendment, float], list[Send]], rng: random.Random) -> None:
        self.deadline_ms = math.inf
        self.concluded: deque[Concluded] = deque(maxlen=REMEMBERED_EXCHANGES)
        self.outcomes = Counter(dict.fromkeys(("agreed", "skipped", "busy", "expired"), 0))
        self._view, self._amend, self._rng = view, amend, rng
        self._to_ask = MOST_ASKED
        self._partners = Partners(view, rng)
        self._awaited: set[str] = set()
        self._prospects: dict[str, _Prospect] = {}
        self._choose_ms = math.inf  # finite while asking
        self._lease: _Lease | None = None
        self._answered: deque[int] = deque(maxlen=REMEMBERED_PROPOSALS)

    def start_round(self, now_ms: float, round_ms: float) -> list[Send]:
        if self._lease or not self._view.local.trades:
            return []
        partners = self._partners.choose(self._to_ask, now_ms, round_ms)
        self._to_ask = max(FEWEST_ASKED, self._to_ask // 2)
        self._awaited, self._prospects = set(partners), {}
        self._choose_ms = now_ms + ASKING_ROUNDS * round_ms
        inquiry = Inquiry(tuple(self._view.flows()))
        return [Send(partner, inquiry) for partner in partners]

    def on_deadline(self, now_ms: float) -> list[Send]:
        if self._lease:
            self.outcomes["expired"] += 1
            return self._rest()
        return self._propose(now_ms)

    def on_inquiry(self, sender: str, inquiry: Inquiry) -> list[Send]:
        view = self._view
        if not view.local.trades:
            return []
        return [Send(sender, Offer(view.side(inquiry.origins), view.own_flow(sender)))]

    def on_offer(self, sender: str, offer: Offer, now_ms: float) -> list[Send]:
        """An offer that comes a round late is as good as any: the partner will work from its state of the moment."""
        view = self._view
        view.inflows.learn(sender, offer.stake)
        if self._choose_ms == math.inf:
            return []
        self._awaited.discard(sender)
        if gain := bargain(view.name, view.side(offer.side.stakes), sender, offer.side).gain:
            self._prospects[sender] = _Prospect(gain, tuple(offer.side.stakes))
            self._partners.recall(sender)
            self.deadline_ms, self._to_ask = self._choose_ms, MOST_ASKED
        if self._prospects and (not self._awaited or now_ms >= self._choose_ms):
            return self._propose(now_ms)
        return []

    def on_proposal(self, sender: str, proposal: Proposal, now_ms: float) -> list[Send]:
        view = self._view
        if proposal.id in self._answered:
            return []
        self._answered.append(proposal.id)
        if self._lease and self._lease.partner == sender and view.name > sender:
            self._rest()  # crossed proposals: the greater name yields, and the lesser answers Busy
        if self._lease or not view.local.trades:
            return [Send(sender, Busy(proposal.id))]
        view.inflows.learn(sender, proposal.stake)
        result = bargain(sender, proposal.side, view.name, view.side(proposal.side.stakes))
        amendments = []
        for origin, stake, share in result.moves:
            pair = (sender, view.name) if share > 0 else (view.name, sender)
            amendments.append(Amendment(self._new_id(), origin, stake.epoch, stake.version, *pair, abs(share)))
        agreement = Agreement(proposal.id, tuple(amendments), result.moved, result.relative_gain)
        third_parties = [Send(item.origin, item) for item in amendments if item.origin not in (sender, view.name)]
        return [Send(sender, agreement), *self._conclude(sender, agreement, now_ms), *third_parties]

    def on_agreement(self, sender: str, agreement: Agreement, now_ms: float) -> list[Send]:
        if self._lease != (agreement.id, sender):
            return []
        self._rest()
        pair = {sender, self._view.name}
        if any({item.source, item.target} != pair for item in agreement.amendments):
            return []
        return self._conclude(sender, agreement, now_ms)

    def on_busy(self, sender: str, busy: Busy, now_ms: float) -> list[Send]:
        if self._lease != (busy.id, sender):
            return []
        self.outcomes["busy"] += 1
        return self._propose(now_ms)

    def _propose(self, now_ms: float) -> list[Send]:
        view = self._view
        prospects = {name: prospect for name, prospect in self._prospects.items() if name in view.peers}
        if not prospects or not view.local.trades:
            return self._rest()
        partner = max(prospects, key=prospects.__getitem__)
        origins = self._prospects.pop(partner).origins
        self._lease, self._choose_ms = _Lease(self._new_id(), partner), math.inf
        self.deadline_ms = now_ms + LEASE_MS + 3 * (view.peers[partner].round_trip_ms or 0)
        return [Send(partner, Proposal(self._lease.id, view.side(origins), view.own_flow(partner)))]

    def _conclude(self, partner: str, agreement: Agreement, now_ms: float) -> list[Send]:
        """Both servers count the result at once."""
        view, out = self._view, []
        self.outcomes["agreed" if agreement.amendments else "skipped"] += 1
        if agreement.amendments:
            self.concluded.appendleft(Concluded(now_ms, partner, agreement))
        for item in agreement.amendments:
            if item.origin == view.name:
                out += self._amend(item, now_ms)
            else:
                change = item.share if item.target == view.name else -item.share
                view.inflows.book(item.origin, item.id, change, now_ms)
        return out

    def _rest(self) -> list[Send]:
        self._lease, self._prospects = None, {}
        self._choose_ms = self.deadline_ms = math.inf
        return []

    def _new_id(self) -> int:
        return self._rng.getrandbits(62)
