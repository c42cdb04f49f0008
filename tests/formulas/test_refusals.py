"""A formula is never run, and whatever is wrong with one is named."""

import re

import pytest

import torchfjm
from tests.formulas.cohorts import DEATH, VISITS, cohort

SUBJECTS = cohort(
    covariates=["age", "sex", "drug", "site"], visits=VISITS[VISITS.id <= 60], **DEATH
)


def refuses(words, subjects=SUBJECTS, **options):
    with pytest.raises(torchfjm.InputError, match=re.escape(words)):
        torchfjm.training.build_model(subjects, **{"kind": "linear"} | options)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("agee", "'agee', which is not the time or a covariate. Did you mean 'age'?"),
        ("year + I(2 * year)", "I(2 * year) is aliased with year"),
        ("year + (0 + I(0 * year) | id)", "I(0 * year) is always 0"),
        ("year + (0 + drug | id) + (0 + I(1 - drug) | id)", "Intercept is aliased with drug"),
        ("year^2", "Write I(year^2)"),
        ("log(year)", "log(year) is -inf"),
        ("year * (1 | site)", "inside another term"),
        ("(year | site)", "more than an intercept"),
        ("(1 | site/id)", "followed by one column"),
        ("site + (1 | site)", "it labels centres"),
        ("ns(drug, 3)", "would have knots"),
        ("I(2 * sex)", "which has levels"),
        ("factor(drug)", "data.categorical"),
        ("value(log_bili)", "is for model.hazard"),
        ("(year", "brackets"),
        (" * ".join(f"I(year + {x})" for x in range(40)), "over 200 terms"),
    ],
    ids=lambda x: x[:20],
)
def test_a_markers_formula(formula, words):
    refuses(words, formulas={"log_bili": f"{formula} + (1 | id)"})


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("log_bili", "Write value(log_bili)"),
        ("value(bili)", "Did you mean 'log_bili'?"),
        ("age + year", "the baseline hazard absorbs it"),
        ("value(log_bili) + I(value(log_bili) / 2)", "is aliased with value(log_bili)"),
        ("I(value(log_bili) > 1)", "no derivative"),
        ("slope(log_bili, window=1)", "may take lag="),
        ("shared_1", "Write scores(shared)"),
        ({"death": "age"}, "'death', which is not an event"),
    ],
    ids=str,
)
def test_a_hazards_formula(formula, words):
    refuses(words, hazard=formula)


def test_keys_that_do_not_go_together():
    refuses("takes the place of model.association", hazard="age", association="value")
    refuses("model.mean_covariates", formulas={"log_bili": "age"}, mean_covariates=["age"])
    refuses("set model.kind: linear", kind="mfmm", formulas={"log_bili": "(1 | id)"})
    refuses("No formula has a random effect", formulas={"log_bili": "year"})
    refuses("'agee', which is no term. Did you mean 'age'?", priors={"agee": [0, 1]})
    refuses("Use it as (1 | clinic)", cohort(covariates=["clinic"], **DEATH))


def test_cells_that_formulas_cannot_read():
    with pytest.raises(torchfjm.InputError, match=r"Subject 2 .* no 'practice' there"):
        cohort(
            visits=VISITS.assign(practice=VISITS.practice.mask(VISITS.id == 2)),
            visit_covariates=["practice"],
        )
    with pytest.raises(torchfjm.InputError, match="Subject 1 has the weight -1"):
        cohort(visits=VISITS.assign(weight=VISITS.id - 2), weights="weight")


@pytest.mark.parametrize(
    "code",
    [
        "open('{0}', 'w')",
        "I(open('{0}', 'w'))",
        "{{open('{0}', 'w')}}",
        "I([open('{0}', 'w') for x in 'a'])",
        "ns(age, df=open('{0}', 'w'))",
        "I(age.__class__)",
        "I((lambda: 1)())",
    ],
)
def test_no_code_is_run(code, tmp_path):
    text = code.format(tmp_path / "written")
    refuses("model.hazard", hazard=text)
    refuses("model.formulas.log_bili", formulas={"log_bili": f"(1 | id) + {text}"})
    assert not list(tmp_path.iterdir())
