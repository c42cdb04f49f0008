"""How a subject's events follow one another: which hazards act when, and what is forecast.

Each hazard is a `cause`, whether it ends the follow-up, moves the subject to another state, or
repeats. A forecast is made from `rates` (subject, node, cause, row), the hazards integrated over
successive short pieces of time. Within a piece they count as constant.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchfjm.nn.events.onset import log_onsets

MANY_EXPONENTIALS = 2000
MOST_MOVES = 1e3
"""Within one piece of time. A faster chain is slowed to this, and still reaches its equilibrium."""


class EventModel(nn.Module, ABC):
    """`at_risk` says, for each state in which a subject can be, which causes act on them."""

    has_steps: ClassVar[bool] = True
    """Whether a batch needs `steps`, because subjects pass through several states."""
    happens: ClassVar[bool] = True
    """Whether there is any event to model."""
    at_risk: Tensor
    """(state, cause)"""

    def __init__(self, at_risk: Sequence[Sequence[bool]], n_terminal: int) -> None:
        super().__init__()
        self.n_causes, self.n_terminal = len(at_risk[0]), n_terminal
        """The first `n_terminal` causes end the follow-up, and are given as a batch's `event`."""
        self.gap_causes: list[int] = []
        """Those whose baselines run on the time since the last event."""
        self.register_buffer("at_risk", torch.tensor(at_risk, dtype=torch.bool), persistent=False)

    @property
    def can_end(self) -> bool:
        """Whether any event ends the follow-up, so that there is a survival to forecast."""
        return self.happens and self.n_terminal > 0

    @abstractmethod
    def forecast(self, rates: Tensor, state: Tensor, at_jumps: bool) -> Tensor:
        """What is forecast (subject, node, kind), from each subject's present `state` (subject).

        With `at_jumps`, each row is an instant, at which a subject has at most one event.
        """

    def course(self, rates: Tensor, state: Tensor) -> Tensor:
        """The chances by the end of each row (subject, node, kind, row), of every first event."""
        return (rates * _exposure(rates.sum(2))[:, :, None]).cumsum(3)

    def following(self, state: Tensor, cause: Tensor) -> Tensor:
        """The state (subject) that each event leads to, or -1 if it ends the follow-up."""
        return state.masked_fill(cause < self.n_terminal, -1)

    @abstractmethod
    def ended(self, forecast: Tensor) -> Tensor:
        """The chance that follow-up is over (any, 1, ...), from a `forecast` (any, kind, ...)."""

    def accumulated(self, forecast: Tensor) -> Tensor:
        """Forecasts (time, kind, subject) in order of time, in which nothing cumulative falls.

        Each time has its own quadrature over the scores, whose error can exceed a tiny rise.
        """
        return forecast.cummax(0).values


class CompetingRisks(EventModel):
    """The first event ends the follow-up. The forecast is each cause's cumulative incidence."""

    has_steps = False

    def __init__(self, n_causes: int = 1) -> None:
        super().__init__([[True] * n_causes], n_causes)

    def forecast(self, rates: Tensor, state: Tensor, at_jumps: bool) -> Tensor:
        return first_event(rates)

    def ended(self, forecast: Tensor) -> Tensor:
        return forecast.sum(1, keepdim=True)


class NoEvent(CompetingRisks):
    """For the outcomes' model alone. Its one hazard is 0, so the survival data say nothing."""

    happens = False


class MultiState(EventModel):
    """A Markov model given the scores, with a cause for each of `transitions`, a (from, to) pair.

    States count from 0. State `n_states + k` is state k before the subject is followed, when no
    hazard acts. The forecast is the chance of being in each state. With `gap_time` it is a
    semi-Markov model, in which the baselines start afresh whenever a state is entered.
    """

    def __init__(
        self, n_states: int, transitions: Sequence[tuple[int, int]], gap_time: bool = False
    ) -> None:
        self.origins, self.targets = map(list, zip(*transitions, strict=True))
        self.n_states = n_states
        self.has_long_paths = any(a in self.targets and b in self.origins for a, b in transitions)
        super().__init__([[x == at for x in self.origins] for at in range(2 * n_states)], 0)
        self.gap_causes = [
            at for at, x in enumerate(self.origins) if gap_time and x in self.targets
        ]

    @property
    def can_end(self) -> bool:
        return len(set(self.origins)) < self.n_states

    def forecast(self, rates: Tensor, state: Tensor, at_jumps: bool) -> Tensor:
        (last,) = deque(self._products(rates, state, at_jumps, self.has_long_paths), 1)
        return last

    def course(self, rates: Tensor, state: Tensor) -> Tensor:
        """The chance of each state. The rows must be too short for three moves."""
        return torch.stack(list(self._products(rates, state, False, False)), 3)

    def following(self, state: Tensor, cause: Tensor) -> Tensor:
        return state.new_tensor(self.targets)[cause]

    def sojourns(self, first: Tensor, risks: Tensor, masses: Tensor, state: Tensor) -> Tensor:
        """In gap time, the chance of each state after each cell: (subject, node, state, cell).

        Whoever enters a state does so in the middle of a cell, and may move once more within it.

        Args:
            first: The rates of a subject who has not moved yet: (subject, node, cause, cell).
            risks: The hazards over their baselines, in the same shape.
            masses: The baselines' integrals: (subject, cause, cell of entry, cell).
            state: At the start: (subject).
        """
        states, identity = range(self.n_states), first.new_ones(self.n_states).diag()
        exits = [[at for at, x in enumerate(self.origins) if x == origin] for origin in states]
        first, risks = (x.permute(3, 2, 0, 1).contiguous() for x in (first, risks))
        masses = masses.permute(3, 1, 2, 0)[..., None]

        def move(
            origin: int, waiting: Tensor, rates: list[Tensor], arrived: list[Tensor]
        ) -> Tensor:
            """Who is left of those `waiting` (any, subject, node). The others are added to
            `arrived`."""
            total = reduce(torch.add, rates).clamp(min=torch.finfo(first.dtype).tiny)
            change = waiting * torch.expm1(-total)
            for cause, rate in zip(exits[origin], rates, strict=True):
                flow = change if len(rates) == 1 else change * rate / total
                arrived[self.targets[cause]] = arrived[self.targets[cause]] - flow.sum(0)
            return waiting + change

        # By state, the chance of being there since the start, and then by the cell of entering.
        zeros = torch.zeros_like(first[0, :1])
        stayed = list(identity[state % self.n_states].T[:, None, :, None] + zeros)
        entered, found = [zeros[:0]] * self.n_states, []
        for cell, (own, risk) in enumerate(zip(first, risks, strict=True)):
            arrived, again = [zeros] * self.n_states, [zeros] * self.n_states
            for at in (at for at in states if exits[at]):
                stayed[at] = move(at, stayed[at], [own[x] for x in exits[at]], arrived)
                if at in self.targets:
                    rates = [risk[x] * masses[cell, x, :cell] for x in exits[at]]
                    entered[at] = move(at, entered[at], rates, arrived)
            for at in (at for at in set(self.targets) if exits[at]):
                arrived[at] = move(
                    at, arrived[at], [risk[x] * masses[cell, x, cell] for x in exits[at]], again
                )
            for at in set(self.targets):
                new = arrived[at] + again[at]
                entered[at] = (
                    torch.cat([entered[at], new]) if exits[at] else new + entered[at].sum(0)
                )
            found.append(
                torch.stack([x[0] + y.sum(0) for x, y in zip(stayed, entered, strict=True)], 2)
            )
        return torch.stack(found, 3)

    def _products(
        self, rates: Tensor, state: Tensor, at_jumps: bool, exactly: bool
    ) -> Iterator[Tensor]:
        """The product integral up to each row, `exactly` by matrix exponentials.

        Where no path has over two moves, it is enough, and far quicker, to give whoever moves
        within a piece half of it in which to move again.
        """
        identity = rates.new_ones(self.n_states).diag()
        leaves, enters = identity[self.origins].T, identity[self.targets].T
        rates = rates.permute(3, 2, 0, 1).flatten(2)
        chances = identity[state % self.n_states].T.repeat_interleave(
            rates.shape[2] // len(state), 1
        )

        def move(chances: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
            total = leaves @ rate
            flow = (chances * _time_at_risk(total))[self.origins] * rate
            return chances * (-total).exp(), enters @ flow

        for rate in rates.contiguous():
            if exactly and not at_jumps:
                rate = rate / (rate.amax(0) / MOST_MOVES).clamp(min=1)
                chances = _after_exponential(chances, rate, leaves, enters)
            else:
                stayed, arrived = move(chances, rate)
                chances = stayed + (arrived if at_jumps else torch.add(*move(arrived, rate / 2)))
            yield chances.T.unflatten(0, (len(state), -1))

    def ended(self, forecast: Tensor) -> Tensor:
        absorbing = [at for at in range(self.n_states) if at not in self.origins]
        return forecast[:, absorbing].sum(1, keepdim=True)

    def accumulated(self, forecast: Tensor) -> Tensor:
        is_final = forecast.new_tensor([[at not in self.origins] for at in range(self.n_states)])
        final, others = super().accumulated(forecast * is_final), forecast * (1 - is_final)
        left = (1 - final.sum(1, keepdim=True)).relu()
        return final + others * (left / others.sum(1, keepdim=True)).nan_to_num(0).clamp(max=1)


class IllnessDeath(MultiState):
    """The states well, ill and dead, where the onset of the illness is seen only at visits."""

    def __init__(self) -> None:
        super().__init__(3, [(0, 1), (0, 2), (1, 2)])

    def outlook(self, rates: Tensor, lengths: Tensor, state: Tensor, unseen: Tensor) -> Tensor:
        """Each state's chance, that of having fallen ill, and the time well: (subject, node, 5).

        `lengths` (subject, row) are the rows'. `unseen` (subject, node) is the chance that a
        subject whose `state` is well by the record is ill already.
        """
        well, ill = (
            (1 - unseen) * (state == 0)[:, None],
            unseen * (state == 0)[:, None] + (state == 1)[:, None],
        )
        leaving = rates[:, :, :2].sum(2)
        lived = well[..., None] * _exposure(leaving)
        stays = well * (-leaving.sum(2)).exp()
        is_ill = well * log_onsets(rates).exp().sum(2) + ill * (-rates[:, :, 2].sum(2)).exp()
        risk, time = ill + (lived * rates[:, :, 0]).sum(2), (lived * lengths[:, None]).sum(2)
        return torch.stack([stays, is_ill, (1 - stays - is_ill).relu(), risk, time], 2)

    def accumulated(self, forecast: Tensor) -> Tensor:
        states, others = forecast.tensor_split([self.n_states], 1)
        return torch.cat([super().accumulated(states), others.cummax(0).values], 1)


class Recurrent(EventModel):
    """The last cause repeats, until one of `n_terminal` others ends the follow-up.

    In state 1 a subject is at risk of those alone. With `gap_time`, the baseline of the recurrences
    starts afresh after each. The forecast is each terminal cause's cumulative incidence, then the
    chance of another recurrence, and then the expected number of them.
    """

    def __init__(self, n_terminal: int = 0, gap_time: bool = False) -> None:
        super().__init__([[*[True] * n_terminal, x] for x in (True, False)], n_terminal)
        self.gap_causes = [n_terminal] * gap_time

    def forecast(
        self, rates: Tensor, state: Tensor, at_jumps: bool, repeats: Tensor | None = None
    ) -> Tensor:
        """`repeats` (subject, node, row) are the recurrences expected if nothing ended them."""
        terminal = rates[:, :, :-1]
        repeats = rates[:, :, -1] if repeats is None else repeats
        count = (repeats * _exposure(terminal.sum(2))).sum(2, keepdim=True)
        upcoming = first_event(rates)[..., -1:].clamp(max=1)
        return torch.cat([first_event(terminal), upcoming, count], 2)

    def course(self, rates: Tensor, state: Tensor) -> Tensor:
        """Of each terminal cause, which takes no notice of recurrences, and of a first of those."""
        terminal, first = super().course(rates[:, :, :-1], state), super().course(rates, state)
        return torch.cat([terminal, first[:, :, -1:]], 2)

    def ended(self, forecast: Tensor) -> Tensor:
        return forecast[:, : self.n_terminal].sum(1, keepdim=True)


def first_event(rates: Tensor) -> Tensor:
    """Each cause's chance of coming first: (subject, node, cause).

    The causes share each row's events in proportion to their hazards, so they add up to exactly
    one minus the survival.
    """
    if rates.shape[2] == 1:
        return -torch.expm1(-rates.sum(3))
    return (rates * _exposure(rates.sum(2))[:, :, None]).sum(3)


def _exposure(total: Tensor) -> Tensor:
    """The expected share of each row that is lived before the first event, from all its rates."""
    before = nn.functional.pad(total[..., :-1], (1, 0)).cumsum(-1)
    return (-before).exp() * _time_at_risk(total)


def _after_exponential(chances: Tensor, rate: Tensor, leaves: Tensor, enters: Tensor) -> Tensor:
    """exp(Q) times `chances` (state, any), where Q has the transitions' `rate` (cause, any)."""
    change = enters - leaves

    def exactly(chances: Tensor, rate: Tensor) -> Tensor:
        step = torch.linalg.matrix_exp(change * rate.T[:, None] @ leaves.T)
        return (step @ chances.T[..., None])[..., 0].T

    if rate.shape[1] < MANY_EXPONENTIALS:
        return exactly(chances, rate)
    # Taylor's series is far quicker, and is good to 1e-8 where under one move is expected.
    (fast,), found = ((leaves @ rate).amax(0) > 1).nonzero(as_tuple=True), chances
    slow = rate.clamp(max=1)
    for order in range(15, 0, -1):
        found = torch.addmm(chances, change, leaves.T @ found * slow, alpha=1 / order)
    return found.index_copy(1, fast, exactly(chances[:, fast], rate[:, fast]))


def _time_at_risk(total: Tensor) -> Tensor:
    """(1 - exp(-total)) / total"""
    total = total.clamp(min=torch.finfo(total.dtype).tiny)
    return -torch.expm1(-total) / total
