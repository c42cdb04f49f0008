"""From `model.formulas` and `model.hazard` to the model of the markers and the hazards' terms."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.formulas.basis import FormulaBasis
from torchfjm.formulas.factors import INTERCEPT, Column, Compiler, is_of_time
from torchfjm.formulas.hazard import Hazard, HazardFormula
from torchfjm.formulas.markers import CONSTANT, MarkerTerms, escape
from torchfjm.formulas.splines import SplineColumn
from torchfjm.formulas.syntax import NAME, Random, Syntax, bare, parse
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.predictors.centres import Centres
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.predictors.variability import NoiseTerms
from torchfjm.options import ModelOptions

MOST_CENTRE_TERMS = 6


class HazardTerms(NamedTuple):
    """What one cause's formula asks for, by the names of the terms."""

    present: list[str]
    offsets: list[str]
    scores: list[str]
    """The processes whose scores it has, or "" for them all."""


def with_groups(cohort: Cohort, options: ModelOptions) -> Cohort:
    """The cohort, knowing which of its covariates the formulas take as the labels of centres."""
    schema = cohort.schema
    fixed = [
        x
        for x in schema.covariates
        if x not in (*schema.time_varying, *schema.groups, *schema.knots, *schema.transforms)
    ]
    if not (found := [name for name in options.grouping_columns if name in fixed]):
        return cohort
    ranges = {name: x for name, x in schema.ranges.items() if name not in found}
    schema = schema.model_copy(update={"groups": schema.groups + found, "ranges": ranges})
    doubts = tuple(x for x in cohort.doubts if not x.startswith(tuple(f"{y!r} " for y in found)))
    return replace(cohort, schema=schema, doubts=doubts)


class Formulas:
    """All of a model's, compiled. Making it refuses whatever is wrong whatever the data."""

    def __init__(self, schema: Schema, options: ModelOptions) -> None:
        self.schema, self.options = schema, options
        self.columns: dict[tuple[str, str], Column] = {}
        """The markers', by label and by the marker whose measurements give it any knots."""
        self.centres: list[tuple[str, str, int]] = []
        """Each term's grouping column, a pattern for its name, and its outcome or -1."""
        self.markers = [self._marker(at, name) for at, name in enumerate(schema.outcomes)]
        self.noise = [
            self._noise(at, x) for at, x in enumerate(schema.outcomes) if x in options.noise
        ]
        self.compiler, self.hazard_columns = Compiler(schema, True), dict[str, Column]()
        self.causes = {
            name: self._hazard(at, name)
            for at, name in enumerate(schema.event_names)
            if options.for_event(name).hazard is not None
        }
        self._check()

    @property
    def are_plain(self) -> bool:
        """Whether the markers' formulas say what the model is without them."""
        if self.centres or self.noise or self.options.classes > 1:
            return False
        if self.options.has_splines:
            return not self.columns
        lines = {CONSTANT, 0}
        return [label for label, _ in self.columns] == [self.schema.time] and all(
            set(x.fixed) == set(x.correlated) == lines and not x.independent + x.offsets
            for x in self.markers
        )

    @property
    def read(self) -> set[str]:
        """The terms of the covariates that some formula reads."""
        columns = [*self.columns.values(), *self.hazard_columns.values()]
        found = {self.compiler.terms[at] for x in columns for at in x.expression.reads("column")}
        return found.union(*map(self.schema.terms_of, self.options.class_covariates))

    def basis(self, splines: SplineBasis) -> FormulaBasis:
        terms, by_visit = self.compiler.terms, self.schema.visit_terms
        positions = list(map(terms.index, by_visit)) if self.read & set(by_visit) else []
        return FormulaBasis(splines, list(self.columns.values()), len(self.schema.terms), positions)

    def make_centres(self) -> Centres | None:
        if not self.centres:
            return None
        (group, *_), names, outcomes = zip(*self.centres, strict=True)
        return Centres(
            list(map(self.schema.terms.index, self.schema.terms_of(group))), names, list(outcomes)
        )

    def association(self, mixed: MixedModel) -> HazardFormula | None:
        """That of all the causes' terms but the plain covariates and the scores."""
        terms = self.schema.terms
        columns = [x for x in self.hazard_columns.values() if x.label not in terms]
        centres = [at for at, x in enumerate(self.centres) if x[2] < 0]
        if not (columns or centres):
            return None
        labels = [x.label for x in columns]
        hazards = [
            Hazard(
                self._key(name),
                {terms.index(x): x for x in own.present if x in terms},
                [labels.index(x) for x in own.present if x in labels],
            )
            for name, own in self.causes.items()
        ]
        names = [*map(self._pattern, labels), *(f"centres {at}" for at in centres)]
        return HazardFormula(
            mixed, columns, names, self.compiler.features, hazards, centres, len(terms)
        )

    def _marker(self, at: int, name: str) -> MarkerTerms:
        schema, is_smooth = self.schema, self.options.has_splines
        default = "1" if is_smooth else f"`{schema.time}` + (`{schema.time}` | `{schema.id}`)"
        compiler, found = Compiler(schema), MarkerTerms(name, [], [], [], [])

        place = partial(self._place, name)
        with _about(f"model.formulas.{name}"):
            syntax = _parse(self.options.formulas.get(name, default), name)
            for column in compiler.columns(syntax.terms, is_smooth):
                if not (is_smooth and is_of_time(column.expression)):
                    (found.offsets if column.is_offset else found.fixed).append(place(column))
            for random in syntax.random:
                if random.group != schema.id:
                    self._add_centres(random, f"{{outcomes[{at}]}}", at)
                    continue
                if is_smooth:
                    raise InputError(
                        "has random terms for each subject, but in the MFMM the processes are "
                        "those. Take them out, or set model.kind: linear."
                    )
                columns = compiler.columns(random.terms)
                is_first = random.is_correlated and not found.correlated
                if any(x.is_offset for x in columns) or (
                    random.is_correlated and not is_first and len(columns) > 1
                ):
                    raise InputError(
                        "has an offset, or a second block of correlated terms, between brackets. "
                        "Put the correlated terms in one pair of them, and any others under ||."
                    )
                (found.correlated if is_first else found.independent).extend(map(place, columns))
        return found

    def _place(self, marker: str, column: Column) -> int:
        """The position of one of a marker's columns, which is added if it is new."""
        if column.label == INTERCEPT:
            return CONSTANT
        has_knots = any(isinstance(x, SplineColumn) for x in column.expression.modules())
        label = self.schema.time if bare(column.label) == self.schema.time else column.label
        self.columns.setdefault(key := (label, marker * has_knots), column._replace(label=label))
        return list(self.columns).index(key)

    def _noise(self, at: int, name: str) -> NoiseTerms:
        subject = self.schema.id
        with _about(f"model.noise.{name}"):
            syntax = _parse(self.options.noise[name], name)
            columns = Compiler(self.schema).columns(syntax.terms)
            if () not in syntax.terms or any(x.is_offset for x in columns):
                raise InputError(
                    "has an offset, or no intercept. Give it plain terms, and the intercept."
                )
            if [(x.terms, x.group) for x in syntax.random] not in ([], [(((),), subject)]):
                raise InputError(
                    f"has a random term other than an intercept. Write (1 | {subject})."
                )
        fixed = [self._place(name, x) for x in columns if x.label != INTERCEPT]
        return NoiseTerms(
            at, fixed, bool(syntax.random), any(x.is_correlated for x in syntax.random)
        )

    def _hazard(self, cause: int, event: str) -> HazardTerms:
        found, schema = HazardTerms([], [], []), self.schema
        with _about(self._key(event)):
            syntax, terms = _parse(str(self.options.for_event(event).hazard), ""), []
            for term in filter(None, syntax.terms):
                if len(term) == 1 and (scores := re.fullmatch(r"scores\s*\((.*)\)", term[0])):
                    found.scores.append(self._process(bare(scores[1])))
                elif (
                    re.fullmatch(r"(.+)_\d+", term[0])
                    and term[0] not in schema.covariates
                    and (owner := term[0].rpartition("_")[0]) in ("shared", *schema.outcomes)
                ):
                    raise InputError(
                        f"names {term[0]}, but a process's scores go together. Write "
                        f"scores({owner})."
                    )
                else:
                    terms.append(term)
            for column in self.compiler.columns(terms, True):
                if is_of_time(column.expression):
                    raise InputError(
                        f"has {column.label}, which is the same for every subject, so the "
                        "baseline hazard absorbs it. Take it out."
                    )
                column = self.hazard_columns.setdefault(canonical(column.label), column)
                (found.offsets if column.is_offset else found.present).append(column.label)
            for random in syntax.random:
                if random.group == schema.id:
                    raise InputError(
                        "has a random term for each subject. For recurrences, use model.frailty."
                    )
                found.offsets.append(f"centres {len(self.centres)}")
                self._add_centres(random, f"{{events[{cause}]}}", -1)
        return found

    def _process(self, name: str) -> str:
        known = ["shared", "specific", *self.schema.outcomes] * self.options.has_splines
        if name and name not in known:
            raise InputError(
                f"has scores({name}). "
                f"{suggest(name, known) if known else 'With kind: linear, write scores().'}"
            )
        return name

    def _add_centres(self, random: Random, owner: str, outcome: int) -> None:
        schema, group = self.schema, random.group
        if group not in schema.groups:
            advice = "Add it to data.covariates."
            if group in schema.covariates:
                advice = "Take it out of data.time_varying, data.transforms and data.splines."
            elif (near := suggest(group, [schema.id, *schema.covariates])).startswith("Did"):
                advice = near
            raise InputError(
                f"groups by {group!r}, which is neither the id nor a covariate that labels "
                f"centres. {advice}"
            )
        if random.terms != ((),) or any(x[1].startswith(owner) for x in self.centres):
            raise InputError(f"has more than an intercept for each {group}. Write (1 | {group}).")
        self.centres.append((group, f"{owner}:{escape(group)}", outcome))

    def _check(self) -> None:
        for at in {x.outcome for x in self.compiler.features if x.of_noise}:
            if not any(x.outcome == at and x.is_random for x in self.noise):
                name = self.schema.outcomes[at]
                raise InputError(
                    f"model.hazard has noise({name}), but no subject has a noise of their own. Set "
                    f'model.noise: {{{name}: "1 + (1 | {self.schema.id})"}}.'
                )
        if self.centres and self.options.classes > 1:
            raise InputError("model.classes does not work with centres. Leave one of them out.")
        groups = list(dict.fromkeys(group for group, _, _ in self.centres))
        if len(groups) > 1 or len(self.centres) > MOST_CENTRE_TERMS:
            raise InputError(
                f"The formulas have {len(self.centres)} terms of centres, by "
                f"{' and '.join(groups)}."
                f" A model takes up to {MOST_CENTRE_TERMS}, all by one column. Keep fewer."
            )
        if not (
            self.options.has_splines or any(x.correlated + x.independent for x in self.markers)
        ):
            raise InputError(
                "No formula has a random effect for each subject. Add one, such as (1 | "
                f"{self.schema.id})."
            )

    def _key(self, event: str) -> str:
        return "model.hazard" + f".{event}" * isinstance(self.options.hazard, dict)

    def _pattern(self, label: str) -> str:
        """With a placeholder for each marker, by which its terms are found."""
        outcomes = self.schema.outcomes

        def placeholder(found: re.Match[str]) -> str:
            name = bare(found[2])
            if name not in outcomes:
                return found[0]
            return found[1] + found[2].replace(name, f"{{outcomes[{outcomes.index(name)}]}}")

        return re.sub(rf"(\(\s*)({NAME})(?=\s*[,)])", placeholder, escape(label))


def canonical(label: str) -> str:
    """The same for a product in any order, and however it is spaced."""
    return ":".join(sorted(re.sub(r"[\s`]", "", label).replace("^", "**").split(":")))


def _parse(text: str, marker: str) -> Syntax:
    """R's users write the marker and a tilde first."""
    left, tilde, right = text.partition("~")
    return parse(right if tilde and bare(left) in ("", marker) else text)


@contextmanager
def _about(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} {error}") from None


def unread(schema: Schema, formulas: Formulas, names: Sequence[str]) -> list[str]:
    """Those of these columns that no formula reads."""
    return [
        x for x in names if x not in schema.groups and not formulas.read & set(schema.terms_of(x))
    ]
