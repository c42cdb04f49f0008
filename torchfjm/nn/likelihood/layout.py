"""From a batch's follow-up, or from a forecast's window, to the rows that the hazards need."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.nn.episodes import CovariatePaths, Episodes, TimeRule, padded_events
from torchfjm.nn.events.interval import Interval
from torchfjm.nn.events.onset import Onset
from torchfjm.nn.events.processes import Recurrent
from torchfjm.nn.events.renewal import N_CELLS, Cells
from torchfjm.nn.events.rows import Rows
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.user_parts import checked

INTERVAL_SHARE = 1 / 2
"""Of the nodes for a subject's whole follow-up, an interval of censoring gets this many more."""
PANEL_NODES, PANEL_NODES_WITH_STEPS = 6, 14
"""In each panel of a forecast. With steps, the nodes are also the pieces of a product integral."""


class Window(NamedTuple):
    """The time that a forecast looks ahead, with every cause acting throughout."""

    rows: Rows
    state: Tensor
    """At the landmark: (subject)."""
    cells: Cells | None = None
    """In gap time."""

    def take(self, subjects: slice) -> Self:
        cells = self.cells and self.cells.take(subjects)
        return type(self)(self.rows.take(subjects), self.state[subjects], cells)


class _Points(NamedTuple):
    """Some of the rows, before the model's functions of time are taken at them."""

    time: Tensor
    """(subject, row)"""
    gap: Tensor
    """The time since the last recurrence: (subject, row)."""
    episode: Tensor
    """(subject, row)"""
    exposure: Tensor
    """(subject, cause, row)"""


def follow_up_rows(model: ModelParts, batch: Batch, level: int) -> Rows:
    """From where the hazards start until each subject's duration. A higher `level` is finer."""
    dtype = model.covariates.center.dtype
    ends = batch.entry, batch.event_after, batch.last_clear
    entry, after, clear = cuts = [None if x is None else x.to(dtype) for x in ends]
    episodes = _episodes(model, batch, None, batch.duration, cuts)
    at_risk = model.events.at_risk[episodes.state]
    times, events = padded_events(batch, model.n_causes)
    times, events, open_rows = times.to(dtype), events.to(dtype), slice(0, 0)
    is_open = torch.zeros_like(at_risk)  # where the time of an event is not known
    if after is not None:
        is_open = at_risk & (episodes.stop > after[:, None])[..., None]
    elif clear is not None:
        is_open |= ((episodes.stop > clear[:, None]) & (episodes.state == 0))[..., None]
    parts = _integrals(model, episodes, at_risk & ~is_open, partial(_fit_rule, model, level, 1))
    if after is not None or clear is not None:
        first = sum(part.time.shape[1] for part in parts)
        parts += _integrals(
            model, episodes, is_open, partial(_fit_rule, model, level, INTERVAL_SHARE)
        )
        open_rows = slice(first, first + parts[-1].time.shape[1])
    instants = _instants(episodes, times, model.n_causes)
    rows = _rows(model, episodes, [*parts, instants], events)
    interval: Interval | Onset | None = None
    if after is not None:
        interval = Interval(open_rows, events[..., -1] * (after < times[:, -1])[:, None])
        events[..., -1] -= interval.cause
    elif clear is not None:
        is_unseen = pad((clear < times[:, 0])[:, None], (0, 2), value=True)
        barred = torch.stack([~x.has_hazard[:, -1] for x in rows.baselines], 1)
        interval = Onset(open_rows, events[..., 0] * is_unseen, barred)
        events[..., 0] -= interval.cause
    rows = _with_ties(model, rows, instants.gap)
    before = None if entry is None else (episodes.stop <= entry[:, None]).gather(1, rows.episode)
    return rows._replace(before_entry=before, interval=interval)


def rows_at(model: ModelParts, batch: Batch, times: Tensor) -> Rows:
    """Rows with no exposure at these `times` (time), whether or not the subjects are at risk."""
    start, stop = (x.expand(batch.n_subjects) for x in (times.min() - 1, times.max()))
    episodes = Episodes.between(batch, start, stop, [])
    episodes = episodes._replace(covariates=model.covariates(episodes.covariates))
    instants = _instants(episodes, times.expand(batch.n_subjects, -1), model.n_causes)
    return _rows(model, episodes, [instants], instants.exposure[..., :0])


def window(model: ModelParts, batch: Batch, end: Tensor) -> Window:
    """From each subject's duration until `end` (subject)."""
    start = batch.duration.to(model.covariates.center.dtype)
    length = (end.to(start) - start).clamp(min=0)[:, None]
    steps = torch.arange(N_CELLS + 1, device=start.device) / start.new_tensor(N_CELLS)
    edges = start[:, None] + length * steps
    episodes = _episodes(model, batch, start, end, edges.T[1:-1] if model.events.gap_causes else [])
    # Whoever is not at risk at the landmark is taken to be at risk again from it.
    episodes = episodes.from_last_step(batch, start)
    at_risk = torch.ones_like(model.events.at_risk[episodes.state])
    no_events, state = start.new_zeros(len(start), model.n_causes, 0), episodes.state[:, -1]
    rules = partial(_forecast_rule, model)
    rows = _rows(model, episodes, _integrals(model, episodes, at_risk, rules), no_events)
    if not model.events.gap_causes:
        return Window(rows, state)

    cell = torch.searchsorted(edges[:, 1:-1].contiguous(), episodes.stop).gather(1, rows.episode)
    middles = _instants(episodes, (edges[:, :-1] + edges[:, 1:]) / 2, model.n_causes)
    gaps = (length * (steps - steps[1] / 2)).clamp(min=0)
    nodes = rules(model.events.gap_causes)(episodes._replace(start=gaps[:, :-1], stop=gaps[:, 1:]))
    designs = tuple(x.design(nodes.time, episodes.stratum) for x in model.baselines)
    identity = start.new_ones(N_CELLS).diag()
    weights = identity[nodes.episode] * nodes.weight[..., None]
    cells = Cells(identity[cell], _rows(model, episodes, [middles], no_events), designs, weights)
    return Window(rows, state, cells)


def _episodes(
    model: ModelParts,
    batch: Batch,
    start: Tensor | None,
    stop: Tensor,
    cuts: Sequence[Tensor | None] | Tensor,
) -> Episodes:
    """Over (start, stop], which by default starts where the hazards do."""
    stop, first = stop.to(model.covariates.center.dtype), -math.inf
    every_cut = [*model.association.kinks(model.mfmm), *(cut for cut in cuts if cut is not None)]
    if causes := _calendar_causes(model):
        baseline = model.baselines[causes[0]]
        first, every_cut = baseline.known_since(), [*every_cut, *baseline.kinks()]
    if model.terms.basis is not None:
        every_cut.append(model.terms.basis.span[1])
    if start is None:
        stratum = torch.zeros_like(stop) if batch.stratum is None else batch.stratum
        start = model.first_entries[stratum.long()]
    start = start.clamp(min=first).minimum(stop.clamp(min=first))
    episodes = Episodes.between(batch, start, stop, every_cut)
    return episodes._replace(covariates=model.covariates(episodes.covariates))


def _integrals(
    model: ModelParts, episodes: Episodes, at_risk: Tensor, rules: Callable[[list[int]], TimeRule]
) -> list[_Points]:
    """Nodes for each clock's hazards, where they are `at_risk` (subject, episode, cause)."""
    parts, since = [], episodes.gap_start()
    for causes, in_gaps in ((_calendar_causes(model), False), (model.events.gap_causes, True)):
        if not causes:
            continue
        acting = torch.zeros_like(at_risk)
        acting[..., causes] = at_risk[..., causes]
        start, stop = ((x - since).clamp(min=0) if in_gaps else x for x in episodes[:2])
        stop = torch.where(acting.any(2), stop, start)
        nodes = rules(causes)(episodes._replace(start=start, stop=stop))
        time = nodes.time + in_gaps * since.gather(1, nodes.episode)
        exposure = acting.mT.take_along_dim(nodes.episode[:, None], 2) * nodes.weight[:, None]
        parts.append(_Points(time, nodes.time, nodes.episode, exposure))
    return parts


def _instants(episodes: Episodes, time: Tensor, n_causes: int) -> _Points:
    """Rows at `time` (subject, row), with no exposure."""
    episode = torch.searchsorted(episodes.stop, time.contiguous())
    episode = episode.clamp(max=episodes.stop.shape[1] - 1)
    gap = time - episodes.gap_start().gather(1, episode)
    return _Points(time, gap, episode, time.new_zeros(len(time), n_causes, time.shape[1]))


def _rows(model: ModelParts, episodes: Episodes, parts: list[_Points], events: Tensor) -> Rows:
    time, gap, episode, exposure = (torch.cat(x, -1) for x in zip(*parts, strict=True))
    designs = tuple(
        baseline.design(gap if cause in model.events.gap_causes else time, episodes.stratum)
        for cause, baseline in enumerate(model.baselines)
    )
    term, read = episodes.log_risk, read_by_hazards(model, episodes.paths, time)
    exposure = exposure * torch.stack([design.has_hazard for design in designs], 1)
    return Rows(
        read.pop("functions"),
        designs,
        exposure.log(),
        episodes.covariates,
        episode,
        model.terms.in_time(episodes.covariates, episode, time),
        events,
        time,
        None if term is None else term.mT.take_along_dim(episode[:, None], 2),
    )._replace(**read)


def read_by_hazards(
    model: ModelParts, paths: CovariatePaths | None, time: Tensor
) -> dict[str, Any]:
    """The fields of `Rows` that come from the curves' basis, at `time` (subject, row)."""
    mixed, association = model.mfmm._given(paths if model.has_formulas else None), model.association
    functions = association.functions(mixed, time)
    functions = checked(functions, association._user_parts(), "its functions of time")
    if mixed.classes and mixed.classes.basis:
        functions = torch.cat([functions, mixed.classes.basis(time)], -1)
    found = {"functions": functions}
    inputs = [x.design(mixed, time) for terms in association._nonlinear() for x in terms.inputs]
    if inputs and mixed._paths:
        found["recorded"] = mixed._paths.at(time)
    inputs += [mixed.basis(time), mixed.basis.slope(time)] if model.neural else []
    return found | ({"inputs": torch.stack(inputs, 2)} if inputs else {})


def _calendar_causes(model: ModelParts) -> list[int]:
    return [cause for cause in range(model.n_causes) if cause not in model.events.gap_causes]


def _fit_rule(model: ModelParts, level: int, share: float, causes: list[int]) -> TimeRule:
    baselines, in_gaps = [model.baselines[x] for x in causes], causes == model.events.gap_causes
    # Each gap runs through the baseline's steep start, however short it is.
    least = (2 + level) * (1 + in_gaps) if model.events.has_steps else 1
    return baselines[0].time_rule(baselines, level).resized(share * (1 + in_gaps), least)


def _forecast_rule(model: ModelParts, causes: list[int]) -> TimeRule:
    baselines = [model.baselines[cause] for cause in causes]
    nodes = PANEL_NODES_WITH_STEPS if model.events.has_steps else PANEL_NODES
    if model.events.gap_causes:  # the cells have cut the window into short episodes
        nodes = 4 if causes == model.events.gap_causes else 2
    return baselines[0].forecast_rule(baselines, nodes)


def _with_ties(model: ModelParts, rows: Rows, gap: Tensor) -> Rows:
    """As in a life table, whoever has the event within a tie is at risk for half of it.

    A recurrence leaves them at risk, unless it restarts its own clock. `gap` is at the events.
    """
    time = rows.time[:, None, rows.at_events]
    for cause, baseline in enumerate(model.baselines):
        repeats = isinstance(model.events, Recurrent) and cause == model.n_causes - 1
        in_gaps = cause in model.events.gap_causes
        if repeats and not in_gaps:
            continue
        if (width := baseline.tie_width(gap[:, None] if in_gaps else time)) is not None:
            inside = (rows.time[..., None] > time - width) & (rows.time[..., None] <= time)
            halved = math.log(2) * (inside * rows.events[:, None, cause]).sum(2)
            rows.log_exposure[:, cause if repeats else 0 :] -= halved[:, None]
    return rows
