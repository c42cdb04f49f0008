"""Whether test subjects are among the training subjects."""

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats
from torchfjm.data.by_subject import opens_subject
from torchfjm.data.cohort import Cohort


def count_seen(known: Cohort, new: Cohort) -> int:
    """How many of `new` seem to be in `known`, or 0 if chance explains their likeness.

    Two cohorts may number their subjects alike, so an id is not enough. It must come with the same
    duration or the same first visit. Under another id, all the data must be the same.
    """
    at = pd.Index(ids := known.ids.astype(str)).unique().get_indexer(pd.Index(new.ids.astype(str)))
    partner = np.flatnonzero(~pd.Index(ids).duplicated())[at]
    seen, n_pairs = np.zeros(new.n_subjects, bool), known.n_subjects * new.n_subjects
    for number, pair in enumerate(zip(_traits(known), _traits(new), strict=True)):
        both = np.nan_to_num(np.vstack(pair)).astype(np.float32)  # so that rounding hides nobody
        kind = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(both), index=False))[0]
        ours, theirs = np.split(kind, [known.n_subjects])
        sizes = np.bincount(ours, minlength=len(kind))
        if number < 2:
            alike = (at >= 0) & (ours[partner] == theirs)
            by_chance = (at >= 0).sum() * (sizes[theirs].sum() - alike.sum()) / n_pairs
        else:
            alike = (sizes[theirs] > 0) & (np.bincount(new.subject, minlength=len(theirs)) > 1)
            by_chance = (sizes[ours] > 1).mean() * new.n_subjects
        if alike.sum() > by_chance + 5 * np.sqrt(by_chance):
            seen |= alike
    return int(seen.sum())


def _traits(cohort: Cohort) -> list[Floats]:
    """Each (subject, number): the duration, the first visit, and a summary of all the data."""
    visits = np.nan_to_num(np.column_stack([cohort.time, cohort.values]))
    first, totals = np.zeros((2, cohort.n_subjects, visits.shape[1]))
    opens = opens_subject(cohort.subject)
    first[cohort.subject[opens]] = visits[opens]
    np.add.at(totals, cohort.subject, visits)
    first = np.hstack([first, cohort.covariates])
    return [cohort.duration[:, None], first, np.hstack([first, totals, cohort.duration[:, None]])]
