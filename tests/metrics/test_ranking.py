import numpy as np
import pytest
from sksurv.metrics import concordance_index_censored

from torchfjm import InputError
from torchfjm.metrics import concordance


@pytest.mark.parametrize("n", [5, 64, 512, 1000])
@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_concordance_equals_scikit_survivals_with_and_without_ties(n, decimals):
    rng = np.random.default_rng(n)
    risk = rng.normal(size=n)
    duration = (3 * rng.exponential(np.exp(-risk))).round(decimals)
    event, risk = rng.random(n) < 0.7, risk.round(decimals)
    expected = concordance_index_censored(event, duration, risk)[0]
    assert concordance(duration, event, risk) == pytest.approx(expected, abs=1e-12)


def test_concordance_is_undefined_without_a_comparable_pair():
    assert np.isnan(concordance([1, 2], [0, 1], [0.3, 0.1]))


def test_a_missing_risk_is_refused():
    with pytest.raises(InputError, match="missing"):
        concordance([1, 2], [1, 1], [np.nan, 0.1])


def test_concordance_compares_only_those_who_have_entered_and_share_a_stratum():
    rng = np.random.default_rng(0)
    entry, stratum, event = rng.integers(0, 5, 300), rng.integers(0, 3, 300), rng.random(300) < 0.6
    duration, risk = entry + rng.integers(1, 6, 300), rng.normal(size=300).round(1)
    first = duration[:, None]
    comparable = event[:, None] & ((duration > first) | ((duration == first) & ~event))
    comparable &= (entry < first) & (stratum == stratum[:, None])
    expected = ((np.sign(risk[:, None] - risk) + 1) / 2)[comparable].mean()
    assert concordance(duration, event, risk, entry, stratum) == pytest.approx(expected)


@pytest.mark.parametrize(
    "keys", [{"entry": [0, np.nan, 0]}, {"entry": [0, 2, 0]}, {"stratum": ["a", "b"]}], ids=str
)
def test_a_faulty_entry_or_stratum_is_refused(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        concordance([1, 2, 3], [1, 1, 0], [3, 2, 1], **keys)


def test_another_cause_censors_and_strata_may_be_a_list_of_text():
    duration, event, risk = [1, 2, 3, 4], [1, 2, 1, 0], [4, 0, 3, 1]
    assert concordance(duration, event, risk) == 1
    assert concordance(duration, event, risk, cause=2) == 0
    assert concordance(duration, [1, 1, 1, 0], risk, stratum=list("aabb")) == 1
