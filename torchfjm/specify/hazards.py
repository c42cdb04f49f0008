"""From the options to the model of the events, the association, and each hazard's terms."""

from collections.abc import Mapping, Sequence

from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.nn.events.processes import (
    CompetingRisks,
    EventModel,
    IllnessDeath,
    MultiState,
    NoEvent,
    Recurrent,
)
from torchfjm.nn.predictors.association import Association, Curves, PlainValues, Scores
from torchfjm.nn.predictors.effects import RandomEffects
from torchfjm.nn.predictors.joined import Frailty, Joined
from torchfjm.nn.predictors.lines import RandomLines
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.predictors.terms import Design, Place
from torchfjm.options import ModelOptions
from torchfjm.specify.formulas import Formulas
from torchfjm.specify.naming import fill

EVERY_MARKER = "association"


def make_events(schema: Schema, options: ModelOptions) -> EventModel:
    if schema.has_illness:
        return IllnessDeath()
    if schema.transition_pairs:
        return MultiState(
            len(schema.state_names), schema.transition_pairs, options.timescale == "gap"
        )
    if schema.recurrent:
        return Recurrent(schema.n_causes - 1, options.timescale == "gap")
    return CompetingRisks(schema.n_causes) if schema.has_event else NoEvent()


def make_hazards(
    schema: Schema, options: ModelOptions, trajectories: MixedModel, formulas: Formulas | None
) -> tuple[Association, Design]:
    """One association with the features of all the causes, and the terms that each cause uses."""
    written = formulas.causes if formulas else {}
    own = [
        _scores(trajectories, written[x].scores, schema)
        if x in written
        else _association(schema, options.for_event(x), trajectories)
        for x in schema.event_names
    ]
    association = own[0]
    if options.association_by_event or options.frailty != "none" or written:
        parts = _all_parts(
            schema,
            options,
            trajectories,
            own,
            formulas.association(trajectories) if formulas else None,
        )
        association = parts[0] if len(parts) == 1 else Joined(parts)
    names = [*schema.terms, *fill(association.names, schema)]
    for name in (name for at, name in enumerate(names) if name in names[:at]):
        raise InputError(
            f"Two terms of the hazard would be called {name!r}, since the markers' terms are "
            "named after their outcome or 'shared'. Rename the column."
        )

    absent, offsets = set[Place](), list[Place]()
    for cause, (event, each) in enumerate(zip(schema.event_names, own, strict=True)):
        covariates = options.covariates_by_event.get(event, schema.predictors) * schema.has_event
        present = [term for name in covariates for term in schema.terms_of(name)]
        present = [term for term in present if not set(term.split("*")) & set(schema.group_terms)]
        if event in written:
            present = list(written[event].present)
            offsets += [(cause, names.index(name)) for name in written[event].offsets]
        present += fill([each.names[at] for at in each.linked], schema)
        if options.frailty == "all" or (options.frailty == "recurrence" == event):
            present.append("frailty")
        absent |= {(cause, at) for at, name in enumerate(names) if name not in present}
    finder = _Finder(schema, names, set(trajectories.score_names), association, absent)
    ties = [tie for name, events in options.tie.items() for tie in finder.ties(name, events)]
    over_time = [group for name in options.time_effects for group in finder.over_time(name)]
    return association, Design(
        absent, _disjoint(ties, "tie"), _disjoint(over_time, "time_effects"), offsets
    )


def _association(schema: Schema, options: ModelOptions, trajectories: MixedModel) -> Association:
    if features := options.curve_features(schema.outcomes):
        return _curves(schema, features, trajectories)
    if options.kind == "linear" and options.association == "shared":
        return RandomEffects(trajectories)
    if options.kind == "linear":
        absorbs_mean = options.baseline == "breslow" and options.timescale == "calendar"
        absorbs_mean &= isinstance(trajectories, RandomLines)
        return PlainValues(trajectories, absorbs_mean, options.association != "none")
    return Scores(trajectories, str(options.association))


def _scores(trajectories: MixedModel, processes: list[str], schema: Schema) -> Scores:
    """Those of these `processes`, as a formula names them."""
    found, n_shared = Scores(trajectories), trajectories.shared.rank
    owners = [name.rpartition("_")[0] for name in fill(found.names, schema)]
    chosen = {x: [at for at, owner in enumerate(owners) if owner == x] for x in processes}
    chosen |= {
        x: y for x, y in (("", found.linked), ("specific", found.linked[n_shared:])) if x in chosen
    }
    for name in (name for name, scores in chosen.items() if not scores):
        raise InputError(
            f"model.hazard has scores({name}), but model.specific_rank is 0. Raise it."
        )
    found.linked = sorted({at for scores in chosen.values() for at in scores})
    return found


def _curves(
    schema: Schema, features: Mapping[str, Sequence[str]], trajectories: MixedModel
) -> Curves:
    return Curves(trajectories, {schema.outcomes.index(x): y for x, y in features.items()})


def _all_parts(
    schema: Schema,
    options: ModelOptions,
    trajectories: MixedModel,
    own: Sequence[Association],
    written: Association | None,
) -> list[Association]:
    """The scores, if any cause has some, then the curves' features, formulas, and any frailty."""
    parts, features = list[Association](), dict[str, list[str]]()
    for event, association in zip(schema.event_names, own, strict=True):
        found = options.for_event(event).curve_features(schema.outcomes)
        for outcome, kinds in found.items():
            features[outcome] = list(dict.fromkeys([*features.get(outcome, []), *kinds]))
        if association.linked and not found and type(association) not in map(type, parts):
            parts.append(Scores(trajectories) if isinstance(association, Scores) else association)
    if features:
        parts.append(_curves(schema, features, trajectories))
    parts += [] if written is None else [written]
    return [*parts, *[Frailty()] * (options.frailty != "none")] or [own[0]]


class _Finder:
    """Finds the coefficients that a name in the options stands for."""

    def __init__(
        self,
        schema: Schema,
        names: list[str],
        scores: set[str],
        association: Association,
        absent: set[Place],
    ) -> None:
        self.events, self.absent, first = schema.event_names, absent, len(schema.terms)
        self.scores = {at for at, x in enumerate(association.names, first) if x in scores}
        markers = range(first, len(names) - association.n_frailties)
        # One score has no meaning apart from the others of its process, so they go together.
        self.groups = {names[at]: [at] for at in range(markers.stop) if at not in self.scores}
        for owner in ("shared", *schema.outcomes):
            terms = [
                at
                for at in markers
                if owner in (names[at], names[at].rpartition("_")[0])
                or f"({owner})" in names[at]
                or f"({owner}," in names[at]
            ]
            self.groups[owner] = terms
        self.groups[EVERY_MARKER] = list(markers)
        for name in schema.predictors:
            self.groups[name] = [names.index(term) for term in schema.terms_of(name)]

    def ties(self, name: str, events: Sequence[str]) -> list[list[Place]]:
        causes = [self._cause(event, "tie") for event in events] or range(len(self.events))
        ties = [self._present(causes, [term]) for term in self._terms(name, "tie")]
        if not any(len(tie) > 1 for tie in ties):
            raise InputError(
                f"model.tie names {name!r}, but fewer than two of those hazards have that term, "
                "so there is nothing to tie. Take it out."
            )
        return [tie for tie in ties if len(tie) > 1]

    def over_time(self, given: str) -> list[list[Place]]:
        named = [x for x in self.events if given.startswith(f"{x}:")] or [given.rpartition(":")[0]]
        event = "" if given in self.groups else named[0]
        name = given.removeprefix(f"{event}:")
        causes = [self._cause(event, "time_effects")] if event else range(len(self.events))
        terms = self._terms(name, "time_effects")
        sets = [[term] for term in terms if term not in self.scores]
        sets.append([term for term in terms if term in self.scores])
        groups = [self._present([cause], each) for cause in causes for each in sets]
        if not any(groups):
            raise InputError(
                f"model.time_effects names {given!r}, which no hazard has. Take it out."
            )
        return [group for group in groups if group]

    def _present(self, causes: Sequence[int], terms: list[int]) -> list[Place]:
        return [(c, t) for c in sorted(set(causes)) for t in terms if (c, t) not in self.absent]

    def _terms(self, name: str, key: str) -> list[int]:
        if not self.groups.get(name):
            choices = [choice for choice, terms in self.groups.items() if terms]
            owner = name.rpartition("_")[0]
            advice = suggest(name, choices) if choices else "Take it out."
            if self.scores & set(self.groups.get(owner, [])):
                advice = f"Name {owner!r}, for all the scores of that process together."
            raise InputError(f"model.{key} cannot have {name!r}. {advice}")
        return self.groups[name]

    def _cause(self, event: str, key: str) -> int:
        if event not in self.events:
            raise InputError(
                f"model.{key} names {event!r}, which is not an event. {suggest(event, self.events)}"
            )
        return self.events.index(event)


def _disjoint(groups: list[list[Place]], key: str) -> list[list[Place]]:
    places = [place for group in groups for place in group]
    if len(set(places)) < len(places):
        raise InputError(f"model.{key} names one coefficient twice. Name each once.")
    return groups
