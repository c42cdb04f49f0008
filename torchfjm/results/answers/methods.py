"""The methods of a `Fit` that work on its estimates as a whole."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.levels import tail
from torchfjm.metrics.inputs import check_positive_integer
from torchfjm.results.answers import estimates
from torchfjm.results.answers.check import simulated_check
from torchfjm.results.answers.marginal import Marginal
from torchfjm.results.answers.recalibration import recalibrated
from torchfjm.results.answers.simulation import simulate
from torchfjm.results.record import Record


class Answers(Marginal):
    record: Record
    _covariance: Covariance

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Give every estimate in one table, with intervals of any coverage.

        A hazard's term has its own name, as in `age`. A fixed effect follows its outcome, as in
        `bili~year:drug`, and any other estimate follows its kind, as in `noise_variance[bili]`.

        Args:
            level: The coverage of the limits, which come from the standard errors.

        Returns:
            A frame by `term`, with the `estimate`, `std_error`, `lower`, `upper` and any `p_value`.
            A hazard's coefficient and its limits are log hazard ratios.

        Examples:
            >>> fit.estimates(level=0.9).loc[["age", "noise_variance[bili]"]].round(3)
                                  estimate  std_error  lower  upper  p_value
            term
            age                      0.058      0.013  0.036  0.080      0.0
            noise_variance[bili]     0.080      0.004  0.074  0.086      NaN
        """
        return estimates.estimate_table(self.model, self.record, self._covariance, level)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, as a frame with the labels of `estimates`.

        A row is NaN where the estimate has no standard error.
        """
        return estimates.covariance_table(self.model, self._covariance, self.estimates().std_error)

    def wald_test(self, terms: str | Sequence[str] | Mapping[str, Sequence[str]]) -> pd.DataFrame:
        """Test that several terms are all 0.

        Args:
            terms: Labels of `estimates`, or a dictionary of such lists for several tests. A
                covariate's name stands for all its levels or spline terms, in all the hazards.

        Returns:
            A frame with a row for each test. It has the χ² `statistic`, its `df` and the `p_value`.

        Examples:
            >>> fit.wald_test(["age", "sex"]).round(1)
                      statistic  df  p_value
            test
            age, sex       23.4   2      0.0
        """
        names = [terms] if isinstance(terms, str) else list(terms)
        tests = terms if isinstance(terms, Mapping) else {", ".join(map(str, names)): names}
        self._caution()
        return estimates.wald_tests(self.estimates().estimate, self.covariance, self.schema, tests)

    def delta_method(
        self, function: Callable[[pd.Series], Any], level: float = 0.95
    ) -> pd.DataFrame:
        """Give any smooth function of the estimates, with its standard error by the delta method.

        Args:
            function: From a Series of the estimates, with the labels of `estimates`, to a number or
                to a dictionary or a Series of numbers.
            level: The coverage of the limits. They are symmetric, so for a ratio, return its log.

        Returns:
            A frame with a row for each number, and the columns `estimate`, `std_error`, `lower`,
            `upper` and `p_value`.

        Examples:
            >>> fit.delta_method(lambda b: {"ten years": 10 * b["age"]}).round(2)
                       estimate  std_error  lower  upper  p_value
            ten years      0.58       0.13   0.32   0.84      0.0
        """
        self._caution()
        return estimates.delta_method(self.estimates().estimate, self.covariance, function, level)

    def simulate(self, cohort: Cohort, seed: int = 0) -> Cohort:
        """Draw a new cohort from the fitted model.

        Each subject keeps their covariates and entry, and gets new random effects, events and
        measurements. Their visits and censoring are their own. Where a real event cut those short,
        they carry on as those of a subject who was followed for longer.

        Args:
            cohort: The subjects to imitate. For a larger or a smaller study, resample them first
                with `subset`.
            seed: The same seed gives the same cohort.

        Returns:
            A simulated cohort with the same ids and schema, which `torchfjm.fit` takes.

        Examples:
            >>> fit.simulate(cohort, seed=1)
            Cohort(312 subjects, ...)
        """
        return simulate(self.model, self._as_cohort(cohort), seed)

    def simulated_check(
        self, cohort: Cohort, replicates: int = 100, seed: int = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """Compare the observed curves with those of cohorts that are simulated from the fit.

        The simulated subjects leave as the real ones do, so the observed means should match theirs
        even where dropout moves them far from the model's mean curves.

        Args:
            cohort: The subjects to compare with, and to imitate.
            replicates: The number of simulated cohorts.
            seed: The seed of the simulations.
            level: The share of the simulated values that lie between the limits.

        Returns:
            A frame with a row for each `quantity`, what it is `about`, and `time`. It has the
            `observed` value, and the median `simulated` one with its `lower` and `upper` limits.
            The quantities are each marker's "mean" in eighths of the visits, Kaplan-Meier's
            "survival", and each competing cause's "incidence". Transitions and recurrences have
            Nelson and Aalen's "cumulative hazard".

        Examples:
            >>> fit.simulated_check(cohort, replicates=5).quantity.unique().tolist()
            ['mean', 'survival']
        """
        check_positive_integer("replicates", replicates)
        tail(level)
        cohort, seeds = (
            self._as_cohort(cohort),
            np.random.default_rng(seed).integers(2**62, size=replicates),
        )
        return simulated_check(
            cohort, lambda at: simulate(self.model, cohort, seeds[at]), replicates, level
        )

    def recalibrate(self, cohort: Cohort, slope: bool = True) -> Self:
        """Adapt the hazards to a new cohort, by maximum likelihood, and keep all the rest.

        Each cause's baseline hazard is multiplied by a factor. With `slope`, all the hazards'
        coefficients are multiplied by one more. Score the result on subjects other than these.

        Args:
            cohort: The new subjects with their follow-up, from `Cohort.from_schema`.
            slope: Whether to rescale the coefficients too, which needs more events.

        Returns:
            A new fit, which forecasts and is saved like any other. Its summary and `to_dict` give
            the factors, and its limits include their uncertainty.

        Examples:
            >>> women = cohort.subset(cohort.covariates[:, 1] == 0)
            >>> round(fit.recalibrate(women).to_dict()["recalibration"]["slope"], 1)
            1.0
        """
        self._require(self.schema.has_event, "recalibrate")
        parts = recalibrated(
            self.model, self.record, self._covariance, self._as_cohort(cohort), slope
        )
        found = type(self)(*parts)  # type: ignore[arg-type]
        found._network = self._network
        return found
