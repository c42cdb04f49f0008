"""The shipped ADNI config, on simulated files with the layout of an ADNIMERGE export."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.data.example import read_in
from torchfjm.data.options import DataOptions
from torchfjm.errors import DataWarning

CONFIG = Path(__file__).parents[2] / "configs" / "adni.yaml"

# RID: the diagnosis at baseline, the phase of entry, and the diagnosis every six months
SUBJECTS = {
    1: ("LMCI", "ADNI1", ["MCI", "MCI", "Dementia", "Dementia"]),
    2: ("EMCI", "ADNIGO", ["MCI", "", "CN", ""]),
    3: ("CN", "ADNI1", ["CN", "Dementia"]),
    4: ("LMCI", "ADNI2", ["MCI"]),
    5: ("LMCI", "ADNI3", ["MCI", "Dementia"]),
    6: ("EMCI", "ADNI2", ["MCI", "MCI", "MCI", "MCI", "Dementia"]),  # the last is in ADNI3
    **{rid: ("LMCI", "ADNI2", ["MCI", "MCI"]) for rid in range(7, 13)},
}


def simulated_export():
    random = np.random.default_rng(0)
    rows = []
    for rid, (baseline, phase, diagnoses) in SUBJECTS.items():
        subject = {"RID": rid, "DX_bl": baseline, "ORIGPROT": phase, "AGE": 60 + rid**2 / 10}
        subject |= {"PTGENDER": ["Female", "Male"][rid % 2], "PTEDUCAT": 12 + rid % 5}
        subject |= {"APOE4": "" if rid == 12 else rid % 3, "ABETA": ">1700"}
        for visit, diagnosis in enumerate(diagnoses):
            scores = dict(
                zip(["ADAS13", "RAVLT_immediate", "MMSE"], random.integers(9, 30, 3), strict=True)
            )
            rows.append(
                subject
                | scores
                | {"VISCODE": f"m{6 * visit:02}" if visit else "bl", "Years_bl": visit / 2}
                | {"EXAMDATE": f"{2010 + visit // 2}-0{1 + 6 * (visit % 2)}-15", "DX": diagnosis}
                | {"COLPROT": "ADNI3" if visit == 4 else phase}
                | {"RAVLT_learning": visit - 4, "FAQ": visit or -4}
            )
    return pd.DataFrame(rows)


def in_the_older_layout(export):
    export = export.rename(columns={"Years_bl": "Years.bl", "DX_bl": "DX.bl"})
    export.loc[2, "DX"] = "MCI to Dementia"
    return export.replace({"DX": {"CN": "MCI to NL"}})


@pytest.mark.parametrize("export", [simulated_export(), in_the_older_layout(simulated_export())])
def test_the_config_selects_mci_with_follow_up_and_derives_dementia(tmp_path, export):
    export.to_csv(tmp_path / "ADNIMERGE.csv", index=False)
    options = DataOptions.parse(yaml.safe_load(CONFIG.read_text(encoding="utf-8"))["data"])
    with pytest.warns(DataWarning):
        cohort = read_in(tmp_path, options)
    assert cohort.ids.tolist() == [1, 2, 6, 7, 8, 9, 10, 11]
    assert cohort.duration == pytest.approx([12, 12, 18, 6, 6, 6, 6, 6])
    assert cohort.event.tolist() == [True] + [False] * 7
    assert cohort.schema.terms == ["AGE", "PTGENDER_Male", "PTEDUCAT", "APOE4"]
    np.testing.assert_array_equal(cohort.values[0, [2, 4]], [-4, np.nan])
    assert [each.ids for each in cohort.exclusions] == [(3,), (5,), (6,), (4,), (12,), (1, 2)]


def test_the_bounded_config_censors_scores_at_the_ends_of_their_scales(tmp_path):
    export = simulated_export()
    export.loc[0, ["MMSE", "FAQ"]] = [30, 0]
    export.to_csv(tmp_path / "ADNIMERGE.csv", index=False)
    keys = yaml.safe_load(CONFIG.with_stem("adni_bounded").read_text(encoding="utf-8"))["data"]
    with pytest.warns(DataWarning):
        cohort = read_in(tmp_path, DataOptions.parse(keys))
    assert cohort.n_censored == {"MMSE": 1, "FAQ": 1}
