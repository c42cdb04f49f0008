import numpy as np
import pytest
from sksurv import metrics as outside
from sksurv.util import Surv

from torchfjm import InputError
from torchfjm.metrics import auc, brier_score, calibration, concordance, incidence
from torchfjm.metrics.accuracy import why_unscored

LANDMARK, HORIZON, END = 1, 3, 4


def forecasts(decimals, n_causes=1, n=300):
    """Rounding makes ties in time and in risk, and puts times on both ends of the window."""
    rng = np.random.default_rng(decimals)
    risk = rng.random(n)
    duration = rng.exponential(2 / (0.2 + risk)).round(decimals)
    event = rng.integers(1, n_causes + 1, n) * (rng.random(n) < 0.7)
    duration[:4], event[:4] = [LANDMARK, LANDMARK, END, END], [0, 1, 0, 1]
    return duration.clip(max=12), event * (duration < 12), risk.round(decimals + 1)


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_one_cause_equals_scikit_survival_once_censoring_follows_what_it_ties_with(decimals):
    duration, event, risk = data = forecasts(decimals)
    kept = duration > LANDMARK
    y = Surv.from_arrays(event[kept], (duration + 1e-9 * (event == 0))[kept])
    expected_auc = outside.cumulative_dynamic_auc(y, y, risk[kept], END)[1]
    expected_brier = outside.brier_score(y, y, 1 - risk[kept], END)[1].item()
    assert auc(*data, LANDMARK, HORIZON) == pytest.approx(expected_auc, abs=1e-12)
    assert brier_score(*data, LANDMARK, HORIZON) == pytest.approx(expected_brier, abs=1e-12)


@pytest.mark.parametrize("decimals", [0, 12])
@pytest.mark.parametrize("cause", [1, 2])
def test_competing_causes_equal_the_double_sum(decimals, cause):
    data = forecasts(decimals, n_causes=3)
    duration, event, risk = (x[data[0] > LANDMARK] for x in data)

    def weight(time, status):
        uncensored = 1.0
        for u in np.unique(duration[(event == 0) & (duration < min(time, END))]):
            censored = np.sum((duration == u) & (event == 0))
            uncensored *= 1 - censored / (censored + np.sum(duration > u))
        return (time >= END or status > 0) / uncensored

    weights = np.array([weight(*each) for each in zip(duration, event, strict=True)])
    case = (duration <= END) & (event == cause)
    pairs = np.outer(weights * case, weights * ~case)
    wins = (1 + np.sign(risk[:, None] - risk)) / 2
    assert auc(*data, LANDMARK, HORIZON, cause) == pytest.approx(np.average(wins, weights=pairs))
    expected = np.mean(weights * (case - risk) ** 2)
    assert brier_score(*data, LANDMARK, HORIZON, cause) == pytest.approx(expected)


def test_a_study_that_closes_with_the_window_needs_no_weights():
    duration, _, risk = forecasts(0)
    case = duration <= END
    data = duration.clip(max=END), case, risk
    case, risk = case[duration > LANDMARK], risk[duration > LANDMARK]
    wins = (1 + np.sign(risk[case, None] - risk[~case])) / 2
    assert auc(*data, LANDMARK, HORIZON) == pytest.approx(wins.mean())
    assert brier_score(*data, LANDMARK, HORIZON) == pytest.approx(np.mean((case - risk) ** 2))
    assert calibration(*data, LANDMARK, HORIZON, groups=1).observed == pytest.approx(case.mean())


def test_the_weights_of_tied_times_add_up_to_kaplan_meier():
    duration, event, _ = forecasts(0)
    kept = duration > LANDMARK
    share_of_cases = brier_score(duration, event, 0 * duration, LANDMARK, HORIZON)
    assert share_of_cases == pytest.approx(incidence(duration[kept], event[kept], END).estimate)


@pytest.mark.parametrize("noise", ["origin", "float32"])
def test_rounding_changes_no_score(noise):
    years, event, risk = forecasts(0)
    origin = np.random.default_rng(0).uniform(20, 90, len(years))
    noisy = (years / 10 + origin) - origin if noise == "origin" else np.float32(years / 10)

    def scores(duration, landmark, horizon):
        data = duration, event, risk, landmark, horizon
        curve = incidence(duration, event, landmark + horizon).estimate
        ranked = concordance(duration, event, risk)
        return [auc(*data), brier_score(*data), *calibration(*data).observed, curve, ranked]

    np.testing.assert_allclose(scores(noisy, 0.1, 0.7), scores(years, 1, 7), rtol=1e-12)


@pytest.mark.parametrize("metric", [auc, brier_score])
@pytest.mark.parametrize(
    ("duration", "event", "reason"),
    [
        ([0, 1, 1], [1, 1, 0], "nobody at risk has the event"),
        ([2, 5, 6], [0, 1, 0], "nobody at risk has the event"),
        ([2, 3, 4], [1, 1, 1], "no control"),
        ([2, 3, 3.5], [1, 2, 0], "follow-up ends at 3.5"),
        ([2, 3, 3], [1, 1, 0], "follow-up ends at 3,"),
    ],
)
def test_a_window_that_cannot_be_scored_gives_nan(metric, duration, event, reason):
    assert np.isnan(metric(duration, event, [0.3, 0.2, 0.1], LANDMARK, HORIZON))
    assert reason in why_unscored(duration, event, LANDMARK, HORIZON)


def test_those_who_left_before_the_landmark_need_no_forecast():
    assert auc([1, 2, 5], [True, True, False], [np.nan, 0.9, 0.1], LANDMARK, HORIZON) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"risk": [np.nan, 0.1]}, "risk is missing"),
        ({"risk": [2, 0.1]}, "between 0 and 1"),
        ({"risk": [0.1]}, "2 in all"),
        ({"duration": [np.nan, 5]}, "duration has missing"),
        ({"event": [-1, 0]}, "censoring as 0"),
        ({"event": ["dead", "alive"]}, "not numeric"),
        ({"horizon": 0}, "no window"),
        ({"cause": 0}, "cause is 0"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    good = {"duration": [2, 5], "event": [1, 0], "risk": [0.9, 0.1], "landmark": 1, "horizon": 3}
    with pytest.raises(InputError, match=message):
        brier_score(**good | change)


@pytest.mark.parametrize("shift", [0, 1])
def test_risks_that_crowd_near_0_or_1_are_ranked_and_not_chained_into_ties(shift):
    rng = np.random.default_rng(0)
    score = rng.normal(size=5000)
    case = rng.random(5000) < 0.1 * np.exp(score)
    expected = (score[case, None] > score[~case]).mean()
    risk = 1 - 1e-9 * np.exp(-score) if shift else 1e-9 * np.exp(score)
    assert auc(2 - case, case, risk, 0, 1.5) == pytest.approx(expected, abs=1e-6)
    assert concordance(2 - case, case, risk) == pytest.approx(expected, abs=1e-6)
