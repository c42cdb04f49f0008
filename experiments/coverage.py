"""Coverage of the 95% intervals: the observed information against the paper's recipe."""

from collections.abc import Sequence
from typing import Any

from experiments import recovery
from experiments.study import Study
from torchfjm.estimation.engines.exact.engine import ExactEngine
from torchfjm.estimation.inference.score_recipe import score_std_errors
from torchfjm.metrics.survival import Z_95
from torchfjm.nn import Batch


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation = recovery.draw(setting, seed)
    fit = recovery.fit_on_whole_study(simulation, **setting["options"])
    observed, recipe = recovery.measure(fit, simulation.truth), {}
    errors = score_std_errors(ExactEngine(fit.model, Batch.from_cohort(simulation.cohort())))
    for term, margin in zip(fit.coefficients.index, (Z_95 * errors).tolist(), strict=True):
        truth, estimate, *_ = observed["parameters"][term]
        recipe[term] = [truth, estimate, estimate - margin, estimate + margin]
    return {"observed": observed, "recipe": {"parameters": recipe}}


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    results = study.replicates(replicate, study.settings["cohort"])
    observed, recipe = (
        recovery.summarise([x[key] for x in results]) for key in ("observed", "recipe")
    )
    print(f"{sum(x['observed']['converged'] for x in results)} of {len(results)} fits converged")
    study.report("terms", observed.assign(recipe_coverage=recipe.coverage))


if __name__ == "__main__":
    main()
