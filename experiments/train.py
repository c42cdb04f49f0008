"""Fit PBC with the module, the callbacks and Lightning's own Trainer."""

import argparse

from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger

import torchfjm
from torchfjm import training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="runs/train", help="the folder for TensorBoard")
    output = parser.parse_args().output

    cohort = torchfjm.Cohort.from_frame(
        torchfjm.datasets.load_pbc(),
        id="id",
        time="year",
        outcomes=["bili", "albumin", "protime"],
        transforms={"bili": "log", "protime": "log"},
        duration="followup",
        event="death",
        covariates=["age", "sex", "drug"],
    )
    model = training.build_model(cohort, shared_rank=2, specific_rank=2)
    module = training.EMModule(model, cohort.schema, e_step="quadrature")
    trainer = Trainer(
        devices=1,
        max_epochs=-1,
        logger=TensorBoardLogger(output, name="", default_hp_metric=False),
        callbacks=[
            training.LogConvergence(),
            training.LogConcordance(),
            training.LogParameters(),
            training.StopWhenFinished(),
            training.IterationBar(),
        ],
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, training.CohortDataModule(cohort))

    log_likelihood = model(torchfjm.nn.Batch.from_cohort(cohort)).sum()
    state = "Converged" if module.converged else "NOT CONVERGED"
    print(f"{state} after {trainer.global_step} iterations: log likelihood {log_likelihood:.2f}")


if __name__ == "__main__":
    main()
