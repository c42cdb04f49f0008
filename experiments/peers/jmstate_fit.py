"""Time jmstate on the PBC cohort: linear trajectories, current-value link, Weibull baseline.

Usage: python jmstate_fit.py pbc3.csv
The last line printed is JSON. The exit status is 77 if jmstate is missing.
"""

# mypy: disable-error-code="import-not-found"

import json
import sys
import time
from importlib.metadata import version

try:
    import pandas as pd
    import torch
    from jmstate import MultiStateJointModel
    from jmstate.functions.base_hazards import Weibull
    from jmstate.types import ModelData, ModelDesign, ModelParameters, PrecisionParameters
except ModuleNotFoundError:
    sys.exit(77)

OUTCOMES = ["log_bili", "albumin", "log_protime"]
COVARIATES = ["age", "sex_m", "drug"]
DEATH = (0, 1)


def subject_effects(fixed: torch.Tensor, _: torch.Tensor, random: torch.Tensor) -> torch.Tensor:
    return fixed + random


def lines(years: torch.Tensor, effects: torch.Tensor) -> torch.Tensor:
    """Each outcome's value, from three intercepts and three slopes per five years."""
    intercepts, slopes = effects.unsqueeze(-2).chunk(2, dim=-1)
    return intercepts + slopes * (years.unsqueeze(-1) / 5)


def model_data(visits: pd.DataFrame) -> ModelData:
    subjects = visits.groupby("id").first()
    padded = torch.nn.utils.rnn.pad_sequence(
        [torch.tensor(rows[["year", *OUTCOMES]].to_numpy()) for _, rows in visits.groupby("id")],
        batch_first=True,
        padding_value=torch.nan,
    )
    histories = [
        [(0.0, 0), (followup, 1)] if died else [(0.0, 0)]
        for followup, died in zip(subjects["followup"], subjects["death"], strict=True)
    ]
    covariates = torch.tensor(subjects[COVARIATES].to_numpy())
    ends = torch.tensor(subjects[["followup"]].to_numpy())
    return ModelData(covariates, padded[..., 0], padded[..., 1:], histories, ends)


def fit(data: ModelData) -> MultiStateJointModel:
    """Fit with the optimiser of jmstate's quick start, and its defaults otherwise."""
    parameters = ModelParameters(
        torch.zeros(6),
        PrecisionParameters.from_covariance(torch.eye(6), "full"),
        PrecisionParameters.from_covariance(torch.eye(3), "diag"),
        {DEATH: Weibull(0.1, 1.0)},
        {DEATH: torch.zeros(3)},
        {DEATH: torch.zeros(3)},
    )
    design = ModelDesign(subject_effects, regression_fn=lines, link_fns={DEATH: lines})
    optimizer = torch.optim.Adam(parameters.parameters(), lr=0.1)
    model = MultiStateJointModel(design, parameters, optimizer, verbose=False)
    return model.fit(data).compute_summary()


def main() -> None:
    visits = pd.read_csv(sys.argv[1])
    visits["sex_m"] = (visits["sex"] == "m").astype(float)
    # Adam takes steps of one size in every parameter, so the columns are standardised.
    columns = visits[OUTCOMES + COVARIATES]
    scales = columns.std()
    data = model_data(visits.assign(**((columns - columns.mean()) / scales)))
    torch.manual_seed(1)
    torch.optim.Adam([torch.zeros(1)])  # the first optimiser triggers imports, which are not timed

    start, cpu_start = time.perf_counter(), time.process_time()
    model = fit(data)
    std_errors = model.stderr
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start

    def hazard_terms(vector: torch.Tensor) -> dict[str, float]:
        """The associations and covariate effects, which come last, in the data's units."""
        values = vector[-len(scales) :].numpy() / scales.to_numpy()
        return dict(zip(OUTCOMES + COVARIATES, values.round(4).tolist(), strict=True))

    iterations = len(model.params_history_) - 1
    log_jacobian = float(torch.tensor(scales[OUTCOMES].to_numpy()).log().sum()) * len(visits)
    result = {
        "peer": "jmstate",
        "version": version("jmstate"),
        "seconds": round(seconds, 3),
        "cpu_seconds": round(cpu_seconds, 3),
        # Not comparable with a likelihood that has Breslow's jumps.
        "log_likelihood": round(model.loglik_ - log_jacobian, 2),
        "iterations": iterations,
        "converged": iterations < model.max_iter,
        "estimates": hazard_terms(model.params.to_vector()),
        "std_errors": hazard_terms(std_errors),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
