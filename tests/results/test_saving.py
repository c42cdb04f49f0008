import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchfjm
from tests import cohorts
from torchfjm.nn import Batch


@pytest.fixture
def saved(tmp_path):
    cohorts.fitted("pbc3").save(tmp_path)
    return tmp_path / "model.safetensors"


def test_a_loaded_fit_is_the_saved_one(saved, pbc):
    fit, loaded = cohorts.fitted("pbc3"), torchfjm.load(saved.parent)
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.summary() == fit.summary()
    assert loaded.mean_curves([0, 5]).equals(fit.mean_curves([0, 5]))
    assert torch.equal(loaded.model(Batch.from_cohort(pbc)), fit.model(Batch.from_cohort(pbc)))


def test_the_file_holds_no_subjects_rows(tmp_path):
    visits, columns = cohorts.ragged(211)
    visits["id"] = "patient-" + visits.id.astype(str)
    visits.loc[visits.id == "patient-9", "age"] = np.nan
    with pytest.warns(torchfjm.DataWarning):
        cohort = torchfjm.Cohort.from_frame(visits, **columns)
    torchfjm.fit(cohort).save(tmp_path)
    assert b"patient-" not in (tmp_path / "model.safetensors").read_bytes()
    sizes = {size for x in load_file(tmp_path / "model.safetensors").values() for size in x.shape}
    assert not sizes & {cohort.n_subjects, cohort.n_visits}


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-3] + bytes([content[-3] ^ 1]) + content[-2:],
        lambda content: content.replace(b"-866.", b"-166."),
    ],
)
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(torchfjm.InputError, match=r"is damaged.*Restore a copy"):
        torchfjm.load(saved.parent)


def test_a_loaded_fits_limits_do_not_depend_on_how_jumps_are_now_grouped(saved, monkeypatch):
    history = cohorts.frame("pbc3").query("id == 2")
    expected = cohorts.fitted("pbc3").predict_survival(history, 3, [6])
    monkeypatch.setattr("torchfjm.estimation.inference.covariance.MOST_GROUPS", 24)
    assert torchfjm.load(saved).predict_survival(history, 3, [6]).equals(expected)


def test_a_later_format_asks_for_an_upgrade(saved):
    with safe_open(saved, "pt") as file:
        header = file.metadata()
    assert header["format_version"] == "3"
    save_file({"x": torch.zeros(1)}, saved, header | {"format_version": "99"})
    with pytest.raises(torchfjm.InputError, match="Upgrade"):
        torchfjm.load(saved.parent)


def test_saving_replaces_a_model_only_when_asked_and_only_whole(saved, monkeypatch):
    other, before = cohorts.fitted("pbc3", specific_rank=0), saved.read_bytes()
    with pytest.raises(torchfjm.InputError, match="overwrite=True"):
        other.save(saved.parent)

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fail)
        with pytest.raises(torchfjm.InputError, match="No space"):
            other.save(saved.parent, overwrite=True)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before
    other.save(saved.parent, overwrite=True)
    assert torchfjm.load(saved.parent).df == other.df
