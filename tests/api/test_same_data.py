"""`compare` and `evaluate` know which data a fit had, and Box-Cox powers compare rightly."""

import numpy as np
import pytest
from scipy import stats

import torchfjm
from experiments.remedies import follow, wrong_scale

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.FitWarning", "ignore::torchfjm.DataWarning"
)
PBC = torchfjm.datasets.load_pbc().query("id <= 120").assign(site=lambda x: x.id % 2)
KEYS = {"id": "id", "time": "year", "duration": "followup", "event": "death", "strata": "site"}
KEYS |= {"outcomes": ["bili", "albumin"], "covariates": ["age"]}
QUICK = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}


def read(visits=PBC, **keys):
    return torchfjm.Cohort.from_frame(visits, **KEYS | keys)


def fit(visits=PBC, **keys):
    return torchfjm.fit(read(visits, **keys), **QUICK)


@pytest.fixture(scope="module")
def small():
    return fit()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"followup": PBC.followup + 0.1 * (PBC.id == 2)}, "follow-up"),
        ({"death": PBC.death.mask(PBC.id == 1, 0).mask(PBC.id == 2, 1)}, "follow-up"),
        ({"site": PBC.id // 2 % 2}, "strata"),
        ({"albumin": PBC.albumin.to_numpy()[::-1]}, "values of 'albumin'"),
        ({"albumin": PBC.albumin * 10}, "units"),
    ],
)
def test_fits_of_other_data_are_refused(small, changes, words):
    with pytest.raises(torchfjm.InputError, match=words):
        torchfjm.compare({"small": small, "other": fit(PBC.assign(**changes))})


def test_other_labels_orders_and_rounding_are_the_same_data(small):
    same = PBC.assign(id=-PBC.id, site=1 - PBC.site, albumin=PBC.albumin.astype("float32"))
    large = fit(same, covariates=["sex", "age"])
    assert torchfjm.compare({"small": small, "large": large}).lr_df["large"] == 1


def test_a_covariate_with_other_values_gets_no_test(small):
    large = fit(PBC.assign(age=PBC.age.round(-1)), covariates=["age", "sex"])
    assert torchfjm.compare({"small": small, "large": large}).p_value.isna().all()


def test_a_power_is_scipys_box_cox_and_compare_adds_its_jacobian(small, tmp_path):
    fit(transforms={"bili": -0.3}).save(tmp_path)
    powered, by_hand = torchfjm.load(tmp_path), fit(PBC.assign(bili=stats.boxcox(PBC.bili, -0.3)))
    assert powered.log_likelihood == pytest.approx(by_hand.log_likelihood, abs=1e-5)
    table = torchfjm.compare({"plain": small, "powered": powered})
    total = powered.log_likelihood - 1.3 * np.log(PBC.bili).sum()
    assert table.log_likelihood.tolist() == pytest.approx([small.log_likelihood, total])
    assert table.aic["powered"] == pytest.approx(2 * (powered.df - total))
    assert table.p_value.isna().all()
    ours, theirs = (
        x.predict_outcomes(rows[rows.id == 2], 3, [4], intervals=False, original_units=True)
        for x, rows in ((powered, PBC), (by_hand, PBC.assign(bili=stats.boxcox(PBC.bili, -0.3))))
    )
    assert stats.boxcox(ours.estimate[0], -0.3) == pytest.approx(theirs.estimate[0], abs=1e-4)


def test_transforms_that_only_rescale_each_other_have_one_likelihood():
    names = {"a": ("log", None), "b": ("log10", "negate"), "c": ("log2", 1)}
    fits = {
        key: fit(transforms={"bili": bili} | ({"albumin": albumin} if albumin else {}))
        for key, (bili, albumin) in names.items()
    }
    assert np.ptp(torchfjm.compare(fits).log_likelihood) < 1e-3


@pytest.mark.parametrize(("power", "words"), [(9, "from -5 to 5"), (-5, "rounding blurs")])
def test_a_power_that_cannot_be_computed_is_refused(power, words):
    with pytest.raises(torchfjm.InputError, match=words):
        read(PBC.assign(bili=PBC.bili * 100), transforms={"bili": power})


def test_the_suggested_power_is_near_the_true_one_and_is_not_suggested_twice():
    simulation, options = wrong_scale(300, 0)
    found = torchfjm.fit(simulation.cohort(), **options).check(simulation.cohort()).query("flagged")
    assert found.bears_on_hazard_ratios.any()
    data, _ = follow(found.remedy, simulation.columns, options)
    assert data["transforms"]["y1"] == pytest.approx(0.3, abs=0.11)
    cohort = torchfjm.Cohort.from_frame(simulation.visits, **data)
    assert not torchfjm.fit(cohort, **options).check(cohort).flagged.any()


def test_scores_that_may_not_be_held_out_get_a_warning(small):
    known, new = PBC[PBC.id <= 80], PBC[PBC.id > 80]

    def told(model, test):
        result = torchfjm.evaluate(read(known), [2], [3], test=test, model=model, resamples=0)
        return [x for x in result.warnings if "not held out" in x]

    own = fit(known)
    assert not told(own, new)
    assert "not fitted to this cohort" in told(small, new)[0]
    assert told(own, PBC[PBC.id > 78])[0].startswith("2 of the test subjects")


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_that_one_subject_holds_stays_in_training(level):
    race = np.where(PBC.id == 5, level, np.where(PBC.id % 3, "b", "c"))
    cohort = read(PBC.assign(race=race), covariates=["race"])
    result = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=0, **QUICK)
    assert any(x.startswith("Subject 5 has a level") for x in result.warnings)
    assert set(result.risks.id) == set(cohort.ids[cohort.at_risk(2)]) - {5}
