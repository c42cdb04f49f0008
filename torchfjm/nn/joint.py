"""The functional joint model."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.errors import FitWarning
from torchfjm.nn.likelihood.base import Likelihood, Posterior, Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm, has_closed_form
from torchfjm.nn.likelihood.objective import Objective, needs_sampling
from torchfjm.nn.likelihood.rotations import count_twins
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.precision import full_precision
from torchfjm.nn.predictors.mixed import Scores
from torchfjm.nn.predictors.neural import NeuralAssociation


class JointModel(ModelParts):
    """The functional joint model: a mixed model whose curves enter a Cox model.

    The hazard is h(t) = h₀(t) exp{z'γ_z + F(x, t)}, the paper's equation 3, where z are the
    covariates and F is the association with the curves x.

    Call `adapt` on the training data first, or use `torchfjm.training.build_model`, which does.
    There is one of `heads` for each cause, which holds its γ and its baseline. The heads see
    standardised features, and `coefficients` undoes that.

    Args:
        mfmm: The model of the outcomes, such as an `MFMM` or `RandomLines`.
        n_terms: The number of columns of covariates, z.
        association: What F is. "full", "shared", "specific" and "none" choose among the scores, as
            in the paper. "value", "slope" and "average" take that feature of every curve. It may
            also be an `Association`.
        n_causes: The number of competing causes.
        n_strata: The number of strata, each of which has a baseline of its own.
        baseline: The form of h₀: "breslow", "spline", "piecewise" or "weibull".
        time_varying: Whether batches may hold covariates that change.
        events: In place of `n_causes`, a model of several states or of recurrences.
        design: The terms that some causes lack or share, and those whose effects change in time.

    Examples:
        >>> from torchfjm.nn import MFMM, Batch, JointModel, SplineBasis
        >>> model = JointModel(MFMM(SplineBasis(6, (0.0, 14.0)), n_outcomes=2), n_terms=2)
        >>> batch = Batch.from_cohort(cohort)
        >>> model.adapt(batch)
        >>> model(batch).mean().neg().backward()
        >>> model.heads[0].weight.grad.shape
        torch.Size([8])
    """

    smoothing: float | Literal["auto"] = 0.0
    """The `smoothing` that it was built with, which training by gradient follows."""
    smoothing_weights: Sequence[float] = ()
    """Those that a fit chose."""
    _options: Any = None
    """The resolved `model` keys that it was assembled from, by which it can be saved."""

    def with_association(self, neural: NeuralAssociation) -> Self:
        """A copy whose log hazard also has a network's function of the markers' curves.

        Args:
            neural: It becomes part of the copy, and of its `state_dict`.

        Returns:
            A model for `GradientModule` to train, and for a `Forecaster`.

        Examples:
            This network sees two values, two slopes and two covariates.

            >>> model = torchfjm.training.build_model(cohort, baseline="spline")
            >>> neural = torchfjm.nn.NeuralAssociation(torch.nn.Linear(6, 1))
            >>> model.with_association(neural).neural is neural
            True
        """
        if not self.head.baseline.is_smooth or self.events.gap_causes:
            raise ValueError('A neural association needs baseline="spline", and calendar time.')
        model = copy.deepcopy(self)
        model.neural = neural
        return model

    def adapt(self, batch: Batch) -> None:
        """Standardise by the training data, and shape the baselines to their events, in place.

        Call it once, before you make an optimizer, since it changes the size of some parameters.

        Args:
            batch: All the training subjects.

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> model = torchfjm.nn.JointModel(lines, n_terms=2)
            >>> model.adapt(torchfjm.nn.Batch.from_cohort(cohort))
            >>> len(model.heads[0].baseline.times)  # the distinct times of death
            137
        """
        self.adapt_in_parts([batch])

    def forward(self, batch: Batch, log_risk: Tensor | None = None) -> Tensor:
        """The log of each subject's marginal likelihood, which is the paper's equation 6.

        The scores are integrated out, and there is no penalty. Under Breslow's baseline, an event
        at a time with no jump has likelihood 0, so it gives -inf.

        Args:
            batch: The subjects, with their visits and their follow-up.
            log_risk: A term to add to the log hazard, such as a network's output: (subject),
                (subject, 1) or (subject, cause). If the batch has `risk_changes`, it has a row for
                each of those instead.

        Returns:
            A differentiable tensor (subject), for the measurements in the user's units.

        Examples:
            >>> log_likelihood = fit.model(torchfjm.nn.Batch.from_cohort(cohort))
            >>> abs(log_likelihood.sum().item() - fit.log_likelihood) < 0.001
            True
        """
        return self.posterior(batch, log_risk).log_likelihood

    @full_precision
    def scores(self, batch: Batch, log_risk: Tensor | None = None) -> Scores:
        """The posterior of the scores given the visits and the survival data, as in the E-step.

        Args:
            batch: The subjects, with their visits and their follow-up.
            log_risk: A term to add to the log hazard, such as a network's output: (subject),
                (subject, 1) or (subject, cause). If the batch has `risk_changes`, it has a row for
                each of those instead.

        Returns:
            A named pair of the `mean` (subject, score) and the `covariance` (subject, score,
            score). The shared scores ξ come first, and then each outcome's specific scores ζ_j.
            They are on the scale of the eigenvalues.

        Examples:
            >>> mean, covariance = fit.model.scores(torchfjm.nn.Batch.from_cohort(cohort))
            >>> mean.shape, covariance.shape
            (torch.Size([312, 6]), torch.Size([312, 6, 6]))
        """
        moments = self.posterior(batch, log_risk).mean_and_covariance()
        return self.mfmm.in_user_units(self.mfmm.loadings(), *moments)

    @full_precision
    def survival(
        self,
        batch: Batch,
        landmark: Tensor | float,
        times: Tensor | Sequence[float],
        log_risk: Tensor | None = None,
    ) -> Tensor:
        """Each subject's chance of no event by each time, as `Forecaster.predict_survival` has it.

        The subjects are taken to be event-free at the landmark. Their durations, their events and
        all that the batch holds after the landmark are ignored.

        Args:
            batch: The subjects, with their visits.
            landmark: The time to forecast from, or one for each subject.
            times: The times to forecast for, on the model's clock: (time) or (subject, time).
            log_risk: A term to add to the log hazard, as `forward` takes it for the whole batch.

        Returns:
            A tensor (subject, time), which is differentiable in the parameters, the measurements,
            the covariates and `log_risk`.

        Examples:
            >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
            >>> survival = fit.model.survival(batch, 2.0, [4.0, 6.0])
            >>> survival.shape, survival.requires_grad
            (torch.Size([312, 2]), True)
        """
        if not self.events.can_end:
            raise ValueError("No event ends the follow-up in this model, so it has no survival.")
        ends = torch.atleast_2d(torch.as_tensor(times, dtype=self.last_time.dtype))
        if ends.ndim > 2 or len(ends) not in (1, batch.n_subjects) or not ends.isfinite().all():
            raise ValueError("times must be finite, and have the shape (time) or (subject, time).")
        batch = batch if log_risk is None else batch.with_log_risk(log_risk)
        ends = ends.to(self.linked.device).expand(batch.n_subjects, -1).T
        found = self._incidence(self.likelihood(), batch, landmark, ends)
        return (1 - self.events.ended(found))[:, 0].T.clamp(0, 1)

    @full_precision
    def landmark_log_likelihood(
        self, batch: Batch, landmark: Tensor | float, log_risk: Tensor | None = None
    ) -> Tensor:
        """The log likelihood of each subject's events after a landmark, given all that came before.

        It scores forecasts, and gives no credit for explaining the measurements. So it is the one
        to train a network on whose outputs are measurements. If events lie within intervals, each
        subject's landmark is their last visit by this one.

        Args:
            batch: The subjects, with their visits and their follow-up.
            landmark: The time up to which the visits are used, or one for each subject.
            log_risk: A term to add to the log hazard, as `forward` takes it for the whole batch.

        Returns:
            A differentiable tensor (subject). It is 0 for whoever is not at risk at the landmark.

        Examples:
            >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
            >>> int((fit.model.landmark_log_likelihood(batch, 2.0) < 0).sum())
            278
        """
        batch = batch if log_risk is None else batch.with_log_risk(log_risk)
        earlier, start = batch.until(landmark), batch._for_each(landmark)
        at_risk = batch.duration > start
        if batch.event_after is not None:  # an interval may hold the landmark itself
            start = start.scatter_reduce(
                0, earlier.subject, earlier.time.to(start), "amax", include_self=False
            )
            at_risk = (batch.duration > start) & (batch.event_after >= start)
        at_risk = at_risk if batch.entry is None else at_risk & (batch.entry <= start)
        if not at_risk.any():
            return 0 * self.head.weight.sum() * start
        through = earlier._replace(steps=batch.steps, last_clear=batch.last_clear, entry=None).take(
            at_risk
        )
        before = earlier._event_free(start).take(at_risk)
        after, until = (self.likelihood()(self.prepare(x)) for x in (through, before))
        gain = after.log_likelihood - until.log_likelihood
        return gain.new_zeros(batch.n_subjects).masked_scatter(at_risk, gain)

    @full_precision
    def posterior(self, batch: Batch, log_risk: Tensor | None = None) -> Posterior:
        if batch.values.grad_fn is not None and torch.is_grad_enabled():
            warnings.warn(
                "These measurements have a gradient, as a network's outputs do. The joint "
                "likelihood rewards a network for giving everybody the same value, so training on "
                "it collapses. Train on JointModel.landmark_log_likelihood instead.",
                FitWarning,
                stacklevel=2,
            )
        twins = count_twins(self, [batch])[0] if needs_sampling(self) else None
        return self.likelihood()(self.prepare(batch, log_risk, twins))

    @full_precision
    def posterior_and_ranking(
        self, batch: Batch, log_risk: Tensor | None
    ) -> tuple[Posterior, Tensor]:
        """Also a log risk (subject) of the first cause, given the outcomes alone, to rank by."""
        posterior = self.posterior(batch, log_risk)
        return posterior, self.likelihood().log_risk(posterior)

    @property
    @full_precision
    def coefficients(self) -> Tensor:
        """The log hazard ratios γ, in the user's units: (coefficient).

        For each cause in turn, those of the covariates come before those of the association.

        Examples:
            >>> np.allclose(fit.model.coefficients.detach(), fit.coefficients.estimate)
            True
        """
        return self.estimates(self.working_parameters())["coefficients"].values

    def likelihood(self, parameters: Parameters | None = None) -> Likelihood:
        return self._likelihood(self, parameters or self.working_parameters())

    def subjects_at_once(self) -> int:
        """How many subjects' forecasts to hold in memory together."""
        return self._likelihood.subjects_at_once(self)

    def prepare(
        self, batch: Batch, log_risk: Tensor | None = None, twins: Tensor | None = None
    ) -> Subjects:
        """The subjects as its `likelihood` reads them."""
        batch = batch if log_risk is None else batch.with_log_risk(log_risk)
        return self._likelihood.prepare(self, batch, twins)

    def _incidence(
        self, likelihood: Likelihood, batch: Batch, landmark: Tensor | float, times: Tensor
    ) -> Tensor:
        """`Likelihood.incidence` from a landmark, for any number of subjects."""
        size, batch = self.subjects_at_once(), batch.to(self.linked.device)
        batch = batch.until(landmark)._event_free(landmark).to(self.last_time.dtype)
        runs = zip(batch.split(size), times.split(size, 1), strict=True)
        return torch.cat([likelihood.incidence(self.prepare(x), x, ends) for x, ends in runs], 2)

    @property
    def _likelihood(self) -> type[Likelihood]:
        return ClosedForm if has_closed_form(self) else Objective

    def normalise(self) -> None:
        """Put the eigenfunctions back in their order and signs, in place.

        Gradient steps keep neither. The coefficients are rotated too, so the likelihood is kept.

        Examples:
            >>> import copy
            >>> model, batch = copy.deepcopy(fit.model), torchfjm.nn.Batch.from_cohort(cohort)
            >>> _ = model.mfmm.shared.log_eigenvalues.data.copy_(torch.tensor([-1.0, 0.0]))
            >>> before = model(batch)
            >>> model.normalise()
            >>> first, second = model.mfmm.shared_eigenvalues.tolist()
            >>> first > second, torch.allclose(model(batch), before)
            (True, True)
        """
        self.assign(self.working_parameters())
