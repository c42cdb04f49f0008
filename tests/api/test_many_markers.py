"""More markers than a table can show, of which few matter."""

import numpy as np
import pytest
import torch

import torchfjm
from torchfjm import plots
from torchfjm.errors import FitWarning, InputError
from torchfjm.estimation.optimise.shrinkage import _search
from torchfjm.nn import Batch
from torchfjm.simulate import dementia

SMALL = {"n_basis": 4, "shared_rank": 1, "specific_rank": 1, "smoothing": 0}


@pytest.fixture(scope="module")
def cohort():
    return dementia(250, 26, association="value").cohort()


def test_shrinkage_keeps_markers_that_matter_and_only_those_are_shown(cohort):
    fit = torchfjm.fit(cohort, **SMALL, association="value", shrinkage="auto")
    assert fit.converged
    assert len(kept := fit.kept_markers) >= 2
    assert set(kept) <= set(cohort.schema.outcomes[:5])
    assert fit.to_dict()["kept_markers"] == kept
    assert "copy" not in fit.summary()
    assert f"the {len(kept)} of 26 markers" in fit.summary()
    assert len(plots.forest(fit).get_yticklabels()) == 4 + len(kept)
    assert len(fit.coefficients) == 30

    # With more scores than points, each point has an axis of its own.
    some = cohort.subset(np.flatnonzero(cohort.at_risk(24))[:4])
    forecast = fit.predict_survival(some, 24, [60])
    assert forecast.eval("lower < survival < upper").all()
    scores = fit.model.posterior(Batch.from_cohort(some)).scores
    identity = torch.eye(27).double().expand(4, -1, -1)
    root = scores.root(identity)
    torch.testing.assert_close(root @ root.mT, scores.covariance().movedim(-1, 0))
    torch.testing.assert_close(scores.root(identity, "transposed"), root.mT)
    torch.testing.assert_close(scores.root(root, "inverse"), identity)


def test_without_shrinkage_the_fit_advises_it(cohort):
    with pytest.warns(FitWarning) as caught:
        fit = torchfjm.fit(cohort, **SMALL, max_iterations=3)
    assert any("model.shrinkage: auto" in str(x.message) for x in caught)
    assert fit.kept_markers is None
    assert "the 12 of 26 markers" in fit.summary()


def test_the_search_corrects_for_the_number_of_markers():
    z = torch.randn(200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    z[:3] = torch.tensor([6, -5, 2.5])
    for count, expected in ((200, [0, 1]), (3, [0, 1, 2])):
        information = 100 * torch.eye(count).double()
        precisions = _search(information, 10 * z[:count], torch.arange(count))
        assert (precisions < 100).nonzero()[:, 0].tolist() == expected
        np.testing.assert_allclose(precisions[:2], 100 / (z[:2] ** 2 - 1), rtol=0.05)


def test_lines_for_too_many_markers_are_refused_with_the_limit():
    with pytest.raises(InputError, match=r"the limit is 4,000 with model\.kind: linear"):
        torchfjm.fit(dementia(30, 40).cohort(), kind="linear")
