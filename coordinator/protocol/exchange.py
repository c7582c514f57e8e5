"""The state machine of an *exchange*, the step of MinE in which two sites share their load anew.

Each round, site i asks a few promising peers for their state, and proposes an exchange to the one with which it would
gain most. That partner, j, computes the moves (`transfer.py`) and replies at once, so only i ever waits. The load that
moves may come from any *origin*, and only an origin may change its own relay fractions, so each gets an amendment.
In the messages, `stake` and `stakes` are the wire format's names for flows from origins to a server.

    i                               j                    each origin
    Inquiry, to a few  ---------->
                       <----------  Offer
    Proposal, to the best  ------>  runs the pair step
                       <----------  Agreement, or Busy
                                    Amendment  -------->  applies it at most once
                       <-------------------------------   Receipt, to both

A proposal holds a *lease*: i declines other proposals until j replies or the lease runs out. A lost message therefore
costs one step of the optimisation and nothing more.

    state      event                                      next state
    idle       a round starts, with somebody to ask       asking
    asking     all offers are in, or time is up           proposing, or idle if no offer gains anything
    proposing  Agreement, or the lease runs out           idle
    proposing  Busy                                       proposing to the next best, or idle
    proposing  Proposal                                   the same; replies Busy
    proposing  the partner's own Proposal, if we yield    idle; handles that proposal
"""

import math
import random
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from coordinator.protocol.messages import Agreement, Amendment, Busy, Inquiry, Offer, Proposal, Send
from coordinator.protocol.partners import PartnerChooser
from coordinator.protocol.transfer import best_transfer
from coordinator.protocol.view import ClusterView

MAX_INQUIRIES, MIN_INQUIRIES = 8, 2  # peers asked in a round; halved after each round in which no offer gained anything
OFFER_WAIT_ROUNDS = 0.3  # after this part of a round, the best offer so far is taken without waiting for the rest
LEASE_MS = 500  # a lease lasts this long, plus three round trips
REMEMBERED_PROPOSALS = 256  # ids kept in order to ignore a repeated proposal
REMEMBERED_EXCHANGES = 20  # for the status page


class ConcludedExchange(NamedTuple):
    at_ms: float
    partner: str
    agreement: Agreement


class _Lease(NamedTuple):
    id: int
    partner: str


class _Candidate(NamedTuple):
    """A peer whose offer would gain something, and the origins that use that peer."""

    gain: float
    origins: tuple[str, ...]


class Exchange:
    """One site's part in exchanges, as either i or j. `amend` applies an amendment to the site's own row."""

    def __init__(self, view: ClusterView, amend: Callable[[Amendment, float], list[Send]], rng: random.Random) -> None:
        self.deadline_ms = math.inf
        self.concluded: deque[ConcludedExchange] = deque(maxlen=REMEMBERED_EXCHANGES)
        self.outcomes = Counter(dict.fromkeys(("agreed", "skipped", "busy", "expired"), 0))
        self._view, self._amend, self._rng = view, amend, rng
        self._inquiries = MAX_INQUIRIES
        self._partners = PartnerChooser(view, rng)
        self._awaited: set[str] = set()  # peers whose offer has not come yet
        self._candidates: dict[str, _Candidate] = {}
        self._choose_ms = math.inf  # when to stop waiting for offers; finite only while asking
        self._lease: _Lease | None = None  # set only while proposing
        self._seen_proposals: deque[int] = deque(maxlen=REMEMBERED_PROPOSALS)

    def start_round(self, now_ms: float, round_ms: float) -> list[Send]:
        """Send inquiries to the most promising peers, unless a proposal is still open."""
        if self._lease or not self._view.local.can_exchange:
            return []
        partners = self._partners.choose(self._inquiries, now_ms, round_ms)
        self._inquiries = max(MIN_INQUIRIES, self._inquiries // 2)
        self._awaited, self._candidates = set(partners), {}
        self._choose_ms = now_ms + OFFER_WAIT_ROUNDS * round_ms
        inquiry = Inquiry(tuple(self._view.flows()))
        return [Send(partner, inquiry) for partner in partners]

    def on_deadline(self, now_ms: float) -> list[Send]:
        """Give up a proposal whose lease has run out, or else stop waiting for more offers."""
        if self._lease:
            self.outcomes["expired"] += 1
            return self._become_idle()
        return self._propose(now_ms)

    def receive(self, sender: str, message: Inquiry | Offer | Proposal | Busy | Agreement, now_ms: float) -> list[Send]:
        view = self._view
        match message:
            case Inquiry() if view.local.can_exchange:
                return [Send(sender, Offer(view.side(message.origins), view.own_flow(sender)))]
            case Offer():
                return self._on_offer(sender, message, now_ms)
            case Proposal():
                return self._on_proposal(sender, message, now_ms)
            case Agreement() if self._lease == (message.id, sender):
                return self._on_agreement(sender, message, now_ms)
            case Busy() if self._lease == (message.id, sender):
                self.outcomes["busy"] += 1
                return self._propose(now_ms)
        return []  # an inquiry while we take no load, or a reply to a proposal whose lease has ended

    def _on_offer(self, sender: str, offer: Offer, now_ms: float) -> list[Send]:
        """Note what an exchange with the sender would gain, and propose if it is time to choose.

        An offer that comes a round late is as good as any, since the partner will compute the moves from its current
        state.
        """
        view = self._view
        view.inflows.learn(sender, offer.stake)
        if self._choose_ms == math.inf:
            return []
        self._awaited.discard(sender)
        if gain := best_transfer(view.name, view.side(offer.side.stakes), sender, offer.side).gain:
            self._candidates[sender] = _Candidate(gain, tuple(offer.side.stakes))
            self._partners.end_backoff(sender)
            self.deadline_ms, self._inquiries = self._choose_ms, MAX_INQUIRIES
        if self._candidates and (not self._awaited or now_ms >= self._choose_ms):
            return self._propose(now_ms)
        return []

    def _on_proposal(self, sender: str, proposal: Proposal, now_ms: float) -> list[Send]:
        """As j, compute the moves and send the agreement and the amendments, or else reply Busy."""
        view = self._view
        if proposal.id in self._seen_proposals:
            return []
        self._seen_proposals.append(proposal.id)
        if self._lease and self._lease.partner == sender and view.name > sender:
            self._become_idle()  # crossed proposals: the greater name yields, and the lesser replies Busy
        if self._lease or not view.local.can_exchange:
            return [Send(sender, Busy(proposal.id))]
        view.inflows.learn(sender, proposal.stake)
        transfer = best_transfer(sender, proposal.side, view.name, view.side(proposal.side.stakes))
        amendments = []
        for origin, flow, share in transfer.moves:
            pair = (sender, view.name) if share > 0 else (view.name, sender)
            amendments.append(Amendment(self._new_id(), origin, flow.epoch, flow.version, *pair, abs(share)))
        agreement = Agreement(proposal.id, tuple(amendments), transfer.moved, transfer.relative_gain)
        third_parties = [Send(each.origin, each) for each in amendments if each.origin not in (sender, view.name)]
        return [Send(sender, agreement), *self._conclude(sender, agreement, now_ms), *third_parties]

    def _on_agreement(self, sender: str, agreement: Agreement, now_ms: float) -> list[Send]:
        self._become_idle()
        pair = {sender, self._view.name}
        if any({amendment.source, amendment.target} != pair for amendment in agreement.amendments):
            return []
        return self._conclude(sender, agreement, now_ms)

    def _propose(self, now_ms: float) -> list[Send]:
        """Propose to the best remaining candidate, or become idle if there is none."""
        view = self._view
        candidates = {name: candidate for name, candidate in self._candidates.items() if name in view.peers}
        if not candidates or not view.local.can_exchange:
            return self._become_idle()
        partner = max(candidates, key=candidates.__getitem__)
        origins = self._candidates.pop(partner).origins
        self._lease, self._choose_ms = _Lease(self._new_id(), partner), math.inf
        self.deadline_ms = now_ms + LEASE_MS + 3 * (view.peers[partner].round_trip_ms or 0)
        return [Send(partner, Proposal(self._lease.id, view.side(origins), view.own_flow(partner)))]

    def _conclude(self, partner: str, agreement: Agreement, now_ms: float) -> list[Send]:
        """Act on an agreement, as either server: amend our own row, and book the changes to other origins' flows."""
        view, out = self._view, []
        self.outcomes["agreed" if agreement.amendments else "skipped"] += 1
        if agreement.amendments:
            self.concluded.appendleft(ConcludedExchange(now_ms, partner, agreement))
        for amendment in agreement.amendments:
            if amendment.origin == view.name:
                out += self._amend(amendment, now_ms)
            else:
                change = amendment.share if amendment.target == view.name else -amendment.share
                view.inflows.book(amendment.origin, amendment.id, change, now_ms)
        return out

    def _become_idle(self) -> list[Send]:
        self._lease, self._candidates = None, {}
        self._choose_ms = self.deadline_ms = math.inf
        return []

    def _new_id(self) -> int:
        return self._rng.getrandbits(62)
