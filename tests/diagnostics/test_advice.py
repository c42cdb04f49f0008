"""Warnings and errors name remedies that can work."""

import re

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm.cli import main
from torchfjm.diagnostics.remedies import Remedies
from torchfjm.estimation import derivatives
from torchfjm.estimation.inference import standard_errors
from torchfjm.options import split_options
from torchfjm.specify.resolve import resolve

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.FitWarning", "ignore::torchfjm.DataWarning"
)
SIMULATION = torchfjm.simulate.dementia(150, 2, seed=1)
VISITS = SIMULATION.visits
GAP = VISITS[~VISITS.month.between(30, 90)].assign(month=lambda x: x.month * (1 - x.id / 1e4))
FEW_EVENTS = VISITS.assign(event=1 * (VISITS.id < 4))
OUTLIER = VISITS.assign(adas13=VISITS.adas13.abs().mask(VISITS.index == 7, 1e9))


@pytest.mark.parametrize(
    ("visits", "columns", "options", "warning", "useless"),
    [
        (VISITS, {}, {"kind": "linear"}, "did not converge", "rank"),
        (VISITS, {}, {"shared_rank": 1, "specific_rank": 0}, "did not converge", "rank"),
        (GAP, {}, {}, "no visit between", "smoothing|domain"),
        (GAP, {}, {"kind": "pfl", "smoothing": 0}, "no visit between", "smoothing"),
        (FEW_EVENTS, {}, {"association": "shared"}, "only 3 events", "association"),
        (FEW_EVENTS, {}, {"kind": "linear"}, "only 3 events", "association"),
        (OUTLIER, {"transforms": {"adas13": "sqrt"}}, {}, "spoils the estimates", "transforms"),
    ],
)
def test_no_warning_advises_a_key_that_is_ignored_or_set_already(
    visits, columns, options, warning, useless
):
    cohort = torchfjm.Cohort.from_frame(visits, **SIMULATION.columns | columns)
    (found,) = [
        x for x in torchfjm.fit(cohort, max_iterations=1, **options).warnings if warning in x
    ]
    assert not re.search(useless, found)


def remedies_for(cohort, **options):
    return Remedies(cohort, *resolve(cohort, *split_options(options))[:2])


def test_a_remedy_is_offered_only_where_the_fit_would_take_it(pbc):
    intervals = remedies_for(torchfjm.simulate.extended("intervals", 60).cohort())
    assert intervals.baseline("breslow") is None
    assert intervals.baseline("weibull") == "use model.baseline: weibull"
    lines = remedies_for(pbc, kind="linear", families={"albumin": "student"})
    assert (lines.lower_ranks(), lines.richer_curves()) == (None, "use model.kind: mfmm")
    assert lines.family("albumin", "student") is lines.serial("albumin") is None
    assert lines.stricter_stop() is None
    assert "tolerance" in remedies_for(pbc, tolerance=1).stricter_stop()
    two_step = remedies_for(pbc, method="two_step")
    assert two_step.serial("albumin") == "add albumin to model.serial and set fit.method: joint"


def test_a_huge_smoothing_leaves_the_standard_errors_sound():
    stiff, stiffer = (cohorts.fitted("pbc3", n_basis=16, smoothing=x) for x in (1e7, 1e12))
    np.testing.assert_allclose(stiffer.coefficients.std_error, stiff.coefficients.std_error, 5e-3)
    assert stiffer.df == pytest.approx(31, abs=0.01)


@pytest.mark.parametrize("error", [0.0, np.nan, np.inf])
def test_a_standard_error_that_is_0_or_not_finite_is_named(pbc, monkeypatch, error):
    def spoil(*arguments):
        errors = delta_method(*arguments)
        errors["noise_variance"][1] = error
        return errors

    delta_method = standard_errors.delta_method
    monkeypatch.setattr("torchfjm.estimation.inference.standard_errors.delta_method", spoil)
    fit = torchfjm.fit(pbc, shared_rank=1, specific_rank=0, n_basis=4, smoothing=0)
    (warning,) = cohorts.other_warnings(fit)
    assert "no standard error for noise variance albumin:" in warning


def test_running_out_of_memory_is_a_message_that_names_what_to_lower(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "torchfjm.api.joint_run.infer", lambda *_: torch.empty(2**60, dtype=torch.uint8)
    )
    assert main(["demo", "--output", str(tmp_path)]) == 2
    assert "not enough memory. Lower model.n_basis" in capsys.readouterr().err
    assert (tmp_path / "checkpoint.pt").exists()


def test_derivatives_taken_a_few_rows_at_a_time_are_torchs(monkeypatch):
    monkeypatch.setattr(derivatives, "ENTRIES_AT_ONCE", 1)
    at = torch.linspace(0.1, 1, 11, dtype=torch.float64)

    def function(x):
        return (x.cumsum(0) * x.sin()).sum()

    torch.testing.assert_close(
        derivatives.hessian(function, at), torch.autograd.functional.hessian(function, at)
    )
