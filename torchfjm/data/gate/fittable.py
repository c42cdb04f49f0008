"""What makes a cohort impossible to fit."""

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.cells.labels import listing
from torchfjm.data.covariates.changes import Episodes
from torchfjm.data.schema import RECURRENCE, Schema
from torchfjm.data.transforms import keeps_digits, recorded
from torchfjm.errors import InputError

_CONSTANT = 1e-12  # range, relative to size
_ENOUGH = 20  # values, before a pattern in all of them counts as more than chance
_COLLINEAR = 1e-5  # the share of a term's standard deviation that earlier terms leave unexplained


def check_events(counts: dict[str, int], n_subjects: int, schema: Schema) -> None:
    """Refuse a cohort in which some cause has no event. `counts` gives the events by cause."""
    if not any(counts.values()):
        raise InputError(
            f"There are no events among these {n_subjects} subjects. The hazard needs some: "
            "use more subjects."
        )
    kind, remedy = "cause", "take it out of data.causes"
    if schema.state_names:
        kind, remedy = "transition", "list only the others in data.allowed_transitions"
    for name in (name for name, count in counts.items() if not count):
        raise InputError(
            f"The {kind} {name!r} has no events among these {n_subjects} subjects. Use more "
            f"subjects, or {'leave data.recurrences out' if name == RECURRENCE else remedy}."
        )


def check_outcomes(values: Floats, subject: Indices, schema: Schema) -> None:
    for name, column in zip(schema.outcomes, values.T, strict=True):
        seen = ~np.isnan(column)
        measured, repeated = column[seen], np.diff(subject[seen]) == 0
        if not measured.size:
            raise InputError(
                f"The outcome {name!r} is never measured during follow-up. Take it out of "
                "data.outcomes, or check that its visits have times, on the duration's clock."
            )
        check_power(measured, name, schema)
        if _is_constant(measured):
            raise InputError(
                f"The outcome {name!r} is constant, at {measured[0]:g}. "
                "Take it out of data.outcomes."
            )
        if repeated.sum() >= _ENOUGH and not np.diff(measured)[repeated].any():
            raise InputError(
                f"The outcome {name!r} never changes within a subject, so it has no trajectory. "
                "Move it to data.covariates."
            )
    _check_distinct(values[:: 1 + len(values) // 20_000], schema.outcomes)


def without_groups(schema: Schema) -> tuple[Schema, Mask]:
    """The schema less the columns that only label centres, and which of its terms are left."""
    covariates = [name for name in schema.covariates if name not in schema.groups]
    products = [x for x in schema.interactions if not set(x.split("*")) & set(schema.groups)]
    left = schema.model_copy(update={"covariates": covariates, "interactions": products})
    return left, np.isin(schema.terms, left.terms)


def check_covariates(covariates: Floats, schema: Schema) -> None:
    columns = dict(zip(schema.terms, covariates.T, strict=True))
    for name in schema.predictors:
        if name in schema.transforms:
            check_power(columns[name], name, schema)
        constant = [term for term in schema.terms_of(name) if _is_constant(columns[term])]
        if constant and name in schema.interactions:
            raise InputError(
                f"The term {constant[0]!r} is constant: no subject has that combination. Merge "
                f"rare levels, or take {name} out of data.interactions."
            )
        if constant == schema.terms_of(name):
            raise InputError(
                f"The covariate {name!r} is constant: every subject has the same value. "
                "Take it out of data.covariates."
            )
        if constant:
            raise InputError(
                f"The term {constant[0]!r} is constant: no subject has that level. "
                f"Merge the rare levels of {name!r}."
            )
    if columns:
        _check_rank(covariates - covariates.mean(axis=0), schema.terms)


def check_power(values: Floats, name: str, schema: Schema) -> None:
    power = schema.transforms.get(name)
    if isinstance(power, float) and not keeps_digits(recorded(values, name, schema), power):
        raise InputError(
            f"The values of {schema.label(name)} all lie so near {-1 / power:.3g} that rounding "
            f"blurs them. Give {name!r} in a unit that makes it nearer 1, or use a milder power."
        )


def check_strata(covariates: Floats, stratum: Indices, event: Mask, schema: Schema) -> None:
    """Refuse terms that are constant or collinear within the strata that have an event."""
    if not schema.terms:
        return
    blocks = [covariates[stratum == each] for each in np.unique(stratum[event])]
    for at, term in enumerate(schema.terms):
        if all(_is_constant(block[:, at]) for block in blocks):
            raise InputError(
                f"The covariate {term!r} is constant within every stratum of {schema.strata!r} "
                "that has an event, so the baseline hazards absorb its effect. Take it out of "
                "data.covariates."
            )
    centred = np.vstack([block - block.mean(axis=0) for block in blocks])
    _check_rank(centred, schema.terms, f" within the strata of {schema.strata!r}")


def check_risk_sets(episodes: Episodes, event: Mask, stratum: Indices, schema: Schema) -> None:
    """Refuse terms that are constant or collinear among those at risk at each event time.

    `event` and `stratum` have one value for each episode.
    """
    blocks = [
        _contrasts(Episodes(*(x[stratum == each] for x in episodes)), event[stratum == each])
        for each in np.unique(stratum[event])
    ]
    contrasts, size = np.vstack(blocks), np.abs(episodes.covariates).max(axis=0)
    among = f"all who are at risk{f' in a stratum of {schema.strata!r}' if schema.strata else ''}"
    for at in np.flatnonzero(np.abs(contrasts).max(axis=0) <= _CONSTANT * size):
        raise InputError(
            f"At every event time, the covariate {schema.terms[at]!r} is the same for {among}. It "
            "is a function of time alone, so the baseline hazard absorbs its effect. Take it out "
            "of data.covariates."
        )
    _check_rank(contrasts, schema.terms, f" among {among} at each event time")


def _contrasts(episodes: Episodes, event: Mask) -> Floats:
    """Rows that span the differences within every risk set, without listing the risk sets.

    Each episode is compared with the subject who has the first event during it. Those who have
    successive events are compared with each other if some episode lasts through both.
    """
    times, first = np.unique(episodes.stop[event], return_index=True)
    cases = episodes.covariates[event][first]
    start, stop = (np.searchsorted(times, x, "right") for x in (episodes.start, episodes.stop))
    covers = start < stop
    opened, closed = (np.bincount(x[covers], minlength=len(times)) for x in (start, stop - 1))
    linked = np.cumsum(opened - closed)[:-1] > 0
    own = episodes.covariates[covers] - cases[start[covers]]
    return np.vstack([own, np.diff(cases, axis=0)[linked]])


def _check_distinct(values: Floats, outcomes: list[str]) -> None:
    seen = (~np.isnan(values)).astype(float)
    filled = np.nan_to_num(values)
    centred = (filled - filled.sum(0) / seen.sum(0).clip(1)) * seen
    count, total = seen.T @ seen, centred.T @ seen
    covariance = count * (centred.T @ centred) - total * total.T
    variance = count * ((centred**2).T @ seen) - total**2
    same = (count >= _ENOUGH) & (covariance**2 > (1 - 1e-9) * variance * variance.T)
    for first, second in np.argwhere(np.triu(same & (variance > 0) & (variance.T > 0), 1)):
        raise InputError(
            f"The outcome {outcomes[second]!r} is {outcomes[first]!r} again, perhaps in other "
            "units. Take one of them out of data.outcomes."
        )


def _check_rank(centred: Floats, terms: list[str], where: str = "") -> None:
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if dependent.size:
        at = dependent[0]
        weights = np.linalg.solve(triangle[:at, :at], triangle[:at, at])
        partners = [repr(terms[other]) for other in np.flatnonzero(np.abs(weights) > 1e-3)]
        raise InputError(
            f"The covariate {terms[at]!r} is collinear with {listing(partners)}{where}, so their "
            "effects cannot be told apart. Take one of them out of data.covariates."
        )


def _is_constant(values: Floats) -> bool:
    return bool(np.ptp(values) <= _CONSTANT * np.abs(values).max())
