import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfjm
from tests import cohorts
from tests.interrupt import InterruptAt
from torchfjm import training

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
CRITERIA = ["relative_change", "absolute_change", "likelihood_change"]
FEW_DRAWS = {"burn_in_draws": 20, "burn_in_iterations": 8, "draws": 400}


def scalars(folder):
    # Files opened within one second sort in no fixed order, so nothing may be purged by order.
    events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
    return {
        tag: sorted(events.Scalars(tag), key=lambda x: x.step) for tag in events.Tags()["scalars"]
    }


def test_the_event_files_hold_every_tag_for_every_iteration(pbc, tmp_path):
    fit = torchfjm.fit(pbc, output=tmp_path, report=False)
    logged = scalars(tmp_path / "tensorboard")
    final = [logged.pop(f"final/{name}")[0].value for name in ("log_likelihood", "bic")]
    assert final == pytest.approx([fit.log_likelihood, fit.bic])
    assert set(logged) == {
        "log_likelihood",
        "concordance",
        *(f"convergence/{name}" for name in CRITERIA),
        *(f"coefficients/{term}" for term in fit.coefficients.index),
        *(f"{group}/{name}" for group, name in fit.parameters.index),
    }
    for points in logged.values():
        assert [point.step for point in points] == list(range(1, fit.iterations + 1))
    for column, values in fit.history.items():
        tag = column if column == "log_likelihood" else f"convergence/{column}"
        np.testing.assert_allclose([point.value for point in logged[tag]], values, rtol=1e-6)
    last = logged["coefficients/age"][-1].value
    assert last == pytest.approx(fit.coefficients.estimate["age"])
    assert logged["concordance"][-1].value == pytest.approx(fit.to_dict()["in_sample_concordance"])


def test_a_users_own_trainer_fits_logs_and_resumes_from_lightnings_checkpoint(pbc, tmp_path):
    def run(max_epochs, checkpoint=None):
        module = training.EMModule(training.build_model(pbc), pbc.schema, smoothing=0)
        saver = ModelCheckpoint(
            tmp_path, "last", every_n_train_steps=5, enable_version_counter=False
        )
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=max_epochs,
            logger=TensorBoardLogger(tmp_path, "", "logs", default_hp_metric=False),
            callbacks=[training.LogConvergence(), training.StopWhenFinished(), saver],
            enable_progress_bar=False,
        )
        trainer.fit(module, training.CohortDataModule(pbc), ckpt_path=checkpoint)
        return module

    assert len(run(10).history) == 10
    resumed = run(500, tmp_path / "last.ckpt")
    assert resumed.history == torchfjm.fit(pbc, smoothing=0).history.to_numpy().tolist()
    assert len(scalars(tmp_path / "logs")["log_likelihood"]) == len(resumed.history)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    ("options", "stops"),
    [
        ({"starts": 2}, [0, 7, 30, 55]),
        ({"e_step": "monte_carlo", "monte_carlo": FEW_DRAWS, "max_iterations": 15}, [3, 8, 12]),
    ],
)
def test_resuming_after_interrupts_gives_the_unbroken_result(pbc, tmp_path, options, stops):
    for stop in stops:
        trainer = {"callbacks": [InterruptAt(stop)]}
        with pytest.raises(KeyboardInterrupt):
            torchfjm.fit(pbc, **options, output=tmp_path, resume=True, trainer=trainer)
    unbroken = torchfjm.fit(pbc, **options).to_dict()
    for _ in range(2):  # the second time there is nothing left to do
        resumed = torchfjm.fit(pbc, **options, output=tmp_path, resume=True, report=False)
        assert resumed.to_dict() == unbroken
    steps = [point.step for point in scalars(tmp_path / "tensorboard")["log_likelihood"]]
    assert steps == list(range(1, unbroken["iterations"] + 1))


def test_fit_prints_nothing_writes_nothing_and_leaves_global_state(
    pbc, tmp_path, monkeypatch, capfd, caplog, recwarn
):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    torch.set_num_threads(2)
    torchfjm.fit(pbc, starts=2)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not recwarn.list
    assert not list(tmp_path.iterdir())
    assert torch.equal(torch.get_rng_state(), state)
    assert threads == 2


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "options",
    [
        {"starts": 2, "standard_errors": "score"},
        {"e_step": "monte_carlo", "monte_carlo": FEW_DRAWS, "max_iterations": 10},
    ],
)
def test_the_fit_makes_no_tensor_on_the_default_device(pbc, options):
    expected = torchfjm.fit(pbc, **options, trainer={"accelerator": "cpu"})
    with torch.device("meta"):
        found = torchfjm.fit(pbc, **options, trainer={"accelerator": "cpu"}).to_dict()
    assert found == expected.to_dict()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("e_step", "tolerance"), [("quadrature", 0.01), ("monte_carlo", 1.0)])
def test_cuda_reaches_the_reference(pbc, e_step, tolerance):
    reference = cohorts.reference("pbc3")
    fit = torchfjm.fit(pbc, **reference["model"], e_step=e_step, trainer={"accelerator": "cuda"})
    assert fit.log_likelihood == pytest.approx(
        reference["expected"]["log_likelihood"], abs=tolerance
    )
    assert fit.coefficients.std_error["age"] == pytest.approx(0.013492, rel=0.02)


def test_a_validation_split_is_left_out_and_its_landmark_concordance_logged(pbc, tmp_path):
    fit = torchfjm.fit(pbc, validation=0.25, validation_landmark=2, output=tmp_path)
    assert fit.to_dict()["n_subjects"] == 234
    held_out = pbc.subset(
        np.isin(pbc.ids, pd.read_csv(tmp_path / "exclusions.csv").id) & (pbc.duration > 2)
    )
    end = fit.baseline_hazard().time.max()
    risk = -fit.predict_survival(held_out, 2, [end], intervals=False).survival
    points = scalars(tmp_path / "tensorboard")["concordance_held_out"]
    assert len(points) == fit.iterations
    expected = torchfjm.metrics.concordance(held_out.duration, held_out.event, risk)
    assert points[-1].value == pytest.approx(expected, abs=1e-6)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert "in-sample" in events.SummaryMetadata("concordance").display_name
    assert len(events.Tags()["images"]) >= 2


@pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
@pytest.mark.parametrize("name", ["all", "separate scales", "linear"])
def test_an_extended_model_makes_no_tensor_on_the_default_device(name):
    cohort, options = cohorts.extended(name if name != "linear" else "separate scales", 80)
    options = {"kind": "linear"} if name == "linear" else options | {"n_basis": 4}
    options |= {"validation": 0.1, "max_iterations": 3, "trainer": {"accelerator": "cpu"}}
    expected = torchfjm.fit(cohort, **options)
    with torch.device("meta"):
        assert torchfjm.fit(cohort, **options).to_dict() == expected.to_dict()
