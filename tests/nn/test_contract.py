"""What every public module must do to be at home in someone else's network."""

import copy
import io
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchfjm
from tests import cohorts
from torchfjm.nn import (
    MFMM,
    Batch,
    Bernoulli,
    Changes,
    CoxHead,
    JointModel,
    NegativeBinomial,
    NeuralAssociation,
    Ordinal,
    Poisson,
    RandomLines,
    SerialGaussian,
    SplineBasis,
    Student,
    SubjectDataset,
    collate,
)

ON_BATCHES = ["MFMM", "JointModel", "extended JointModel", "value JointModel"]
every_module = pytest.mark.parametrize("name", ["SplineBasis", "CoxHead", *ON_BATCHES])
on_batches = pytest.mark.parametrize("name", ON_BATCHES)


@cache
def cohort():
    visits, columns = cohorts.ragged(24)
    return torchfjm.Cohort.from_frame(visits, **columns)


def batch_for(name):
    batch = Batch.from_cohort(cohort())
    index = torch.arange(batch.n_subjects)
    if name == "value JointModel":
        changes = Changes(index[::2], batch.duration[::2] / 3, batch.covariates[::2] + 1)
        return batch._replace(changes=changes)
    if name != "extended JointModel":
        return batch
    return batch._replace(
        event=batch.event * (1 + index % 2), stratum=index // 2 % 2, entry=batch.duration / 2
    )


def fresh(name, domain=(0, 1)):
    basis = SplineBasis(5, domain)
    return {
        "SplineBasis": lambda: basis,
        "CoxHead": lambda: CoxHead(2),
        "MFMM": lambda: MFMM(basis, 3),
        "JointModel": lambda: JointModel(MFMM(basis, 3), 2),
        "extended JointModel": lambda: JointModel(
            MFMM(basis, 3, 2, 1, "own", {0: "shift"}), 2, n_causes=2, n_strata=2
        ),
        "value JointModel": lambda: JointModel(
            MFMM(basis, 3, 1, 1), 2, "value", baseline="spline", time_varying=True
        ),
    }[name]()


def example(name):
    """A module that has seen data and left its start, and an input for it."""
    torch.manual_seed(0)
    module, batch = fresh(name, (0, 96)), batch_for(name)
    if name == "SplineBasis":
        return module, batch.time + 0.25
    if name == "CoxHead":
        module.fit_baseline(batch.covariates, batch.duration, batch.event)
        return module, batch.covariates
    module.adapt(batch)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return module, batch


def by_row(output):
    parts = output if isinstance(output, tuple) else [output]
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def trainable(module):
    return {key: x for key, x in module.named_parameters() if x.requires_grad}


def with_gradients(module, inputs):
    output, parameters = by_row(module(inputs)), list(trainable(module).values())
    return output, torch.autograd.grad(output.sum(), parameters) if parameters else ()


@pytest.mark.parametrize("name", ["CoxHead", *ON_BATCHES])
def test_the_gradient_in_each_parameter_is_right(name):
    module, inputs = example(name)
    parameters = trainable(module)

    def call(*values):
        return functional_call(module, dict(zip(parameters, values, strict=True)), (inputs,))

    assert torch.autograd.gradcheck(call, tuple(parameters.values()), fast_mode=True)


@every_module
def test_the_gradient_in_the_input_is_right_even_with_missing_values(name):
    module, inputs = example(name)
    if not isinstance(inputs, Batch):
        assert torch.autograd.gradcheck(module, inputs.requires_grad_(), fast_mode=True)
        return
    values = inputs.values.requires_grad_()

    def call(values):
        return by_row(module(inputs._replace(values=values)))

    assert torch.autograd.gradcheck(call, values, fast_mode=True)
    call(values).sum().backward()
    assert values.isnan().any()
    assert torch.equal(values.grad == 0, values.isnan())


@pytest.mark.parametrize(("name", "shape"), [(ON_BATCHES[1], (24,)), (ON_BATCHES[2], (24, 2))])
def test_a_networks_term_acts_as_a_covariate_would(name, shape):
    model, batch = example(name)
    shift = torch.linspace(-1, 1, 24, dtype=torch.float64)
    moved = batch.covariates.clone()
    moved[:, 1] += shift
    effects = model.coefficients.detach().reshape(model.n_causes, -1)[:, 1]
    log_risk = (shift[:, None] * effects).reshape(shape).requires_grad_()
    assert_close(model(batch, log_risk), model(batch._replace(covariates=moved)))
    assert torch.autograd.gradcheck(lambda x: model(batch, x), log_risk, fast_mode=True)


@every_module
@pytest.mark.parametrize("module_dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("input_dtype", [torch.float32, torch.float64], ids=str)
def test_any_mix_of_dtypes_gives_the_same_values_and_gradients(name, module_dtype, input_dtype):
    module, inputs = example(name)
    expected = with_gradients(module, inputs)
    found = with_gradients(module.to(module_dtype), inputs.to(input_dtype))
    assert found[0].dtype == (input_dtype if name == "CoxHead" else module_dtype)
    assert_close(found, expected, rtol=1e-3, atol=1e-3, check_dtype=False)


@every_module
def test_no_tensor_is_left_behind_by_to_or_made_on_the_default_device(name):
    module, inputs = example(name)
    expected = module(inputs)
    with torch.device("meta"):
        found = module(inputs)
    assert_close(found, expected)
    module.to("meta")
    loose = [x for part in module.modules() for x in vars(part).values() if torch.is_tensor(x)]
    assert all(x.is_meta for x in [*module.parameters(), *module.buffers(), *loose])


def through_a_file(thing, **how):
    file = io.BytesIO()
    torch.save(thing, file)
    file.seek(0)
    return torch.load(file, **how)


@every_module
def test_a_fresh_module_takes_on_a_state_dict(name):
    (module, inputs), other = example(name), fresh(name)
    other.load_state_dict(through_a_file(module.state_dict()))
    assert_close(with_gradients(other, inputs), with_gradients(module, inputs), rtol=0, atol=0)


@every_module
@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda module: through_a_file(module, weights_only=False)],
    ids=["deepcopy", "pickle"],
)
def test_a_copy_is_equal_and_independent(name, duplicate):
    module, inputs = example(name)
    expected, twin = with_gradients(module, inputs), duplicate(module)
    assert_close(with_gradients(twin, inputs), expected, rtol=0, atol=0)
    for tensor in [*twin.parameters(), *twin.buffers()]:
        tensor.detach().zero_()
    assert_close(with_gradients(module, inputs), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "dtype"), [("MFMM", torch.float32), ("JointModel", torch.float64)], ids=str
)
def test_eigenfunctions_stay_orthonormal_through_1000_steps_with_weight_decay(name, dtype):
    module, _ = example(name)
    mfmm = getattr(module.to(dtype), "mfmm", module)
    time = (torch.arange(20_000, dtype=dtype) + 0.5) * 96 / 20_000
    functions = (mfmm.shared_eigenfunctions, mfmm.specific_eigenfunctions)
    before = [function(time).detach() for function in functions]
    # No orthonormal functions can reach this target, so the loss pulls against the constraint.
    some, target = time[::1000], 3 * torch.randn(20, 4, dtype=dtype)
    optimizer = torch.optim.AdamW(module.parameters(), lr=0.01, weight_decay=0.1, fused=True)
    for _ in range(1000):
        optimizer.zero_grad()
        (
            torch.cat([function(some) for function in functions], 1) - target
        ).square().mean().backward()
        optimizer.step()
    for function, start in zip(functions, before, strict=True):
        values = function(time).detach()
        assert (values - start).abs().max() > 0.1
        slack = 1e-5 if dtype == torch.float64 else 5e-5  # a float32 sum of 20,000 terms
        assert_close(values.T @ values / len(time), torch.eye(2, dtype=dtype), rtol=0, atol=slack)


@every_module
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_autocast_changes_nothing(name, dtype):
    module, inputs = example(name)
    module.to(dtype)

    def outputs():
        names = ("coefficients", "scale", "shared_eigenvalues")
        return module(inputs.to(dtype)), [getattr(module, x) for x in names if hasattr(module, x)]

    with torch.autocast("cpu", torch.bfloat16):
        found = outputs()
    assert_close(found, outputs(), rtol=0, atol=0)


@every_module
def test_compiling_gives_the_eager_values_and_gradients(name):
    torch.compiler.reset()
    module, inputs = example(name)
    compiled = torch.compile(module, backend="eager")
    assert_close(with_gradients(compiled, inputs), with_gradients(module, inputs))


@on_batches
def test_a_subjects_result_does_not_depend_on_its_batch(name):
    module, batch = example(name)
    alone = torch.cat([by_row(module(subject)) for subject in batch.split(1)])
    assert_close(alone, by_row(module(batch)), rtol=0, atol=1e-5)


@on_batches
def test_no_visits_at_all_is_the_same_as_nothing_measured(name):
    module, batch = example(name)
    none = batch._replace(subject=batch.subject[:0], time=batch.time[:0], values=batch.values[:0])
    blank = batch._replace(values=batch.values * torch.nan)
    assert_close(with_gradients(module, none), with_gradients(module, blank))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"values": x.values[:, :1]}, "3 columns"),
        (lambda x: {"covariates": x.covariates[:, :1]}, "2 columns"),
        (lambda x: {"event": x.event + 1}, "event"),
        (lambda x: {"event": x.event / 4}, "event"),
        (lambda x: {"stratum": x.stratum + 1}, "stratum"),
        (lambda x: {"stratum": None}, "stratum"),
        (lambda x: {"duration": x.duration * torch.nan}, "NaN"),
        (lambda x: {"entry": x.duration + 1}, "entry"),
    ],
)
def test_a_batch_that_does_not_suit_the_model_is_refused(change, message):
    model, batch = example("extended JointModel")
    with pytest.raises(ValueError, match=message):
        model(batch._replace(**change(batch)))


def test_a_constant_integer_covariate_is_harmless():
    model, batch = fresh("JointModel", (0, 96)), batch_for("JointModel")
    batch = batch._replace(covariates=torch.ones(batch.n_subjects, 2, dtype=torch.long))
    model.adapt(batch)
    assert model(batch).isfinite().all()


@pytest.mark.parametrize("workers", [0, 1])
def test_a_shuffled_loader_keeps_each_input_with_its_subject(workers):
    model, whole = example("JointModel")
    dataset = SubjectDataset(cohort(), np.arange(24))
    loader = DataLoader(dataset, 7, shuffle=True, collate_fn=collate, num_workers=workers)
    found = torch.zeros(24, dtype=torch.float64)
    for batch, rows in loader:
        found[rows] = model(batch)
    assert_close(found, model(whole))


@pytest.mark.parametrize("inputs", [np.zeros(23), pd.Series(range(24)), dict.fromkeys(range(24))])
def test_inputs_that_may_not_line_up_with_the_subjects_are_refused(inputs):
    with pytest.raises(torchfjm.InputError, match=r"cohort\.ids"):
        SubjectDataset(cohort(), inputs)


def of_parts(kind):
    families = {
        "scales": lambda: [Student(), SerialGaussian(), Ordinal()],
        "counts": lambda: [Poisson(), NegativeBinomial(), Bernoulli()],
    }
    if kind in families:
        mixed = MFMM(SplineBasis(4, (0, 96)), 3, 1, 1, families=families[kind]())
        return JointModel(mixed, 2, "value", baseline="weibull")
    model = JointModel(RandomLines(3, (0, 96)), 2, "value", baseline="weibull")
    network = torch.nn.Sequential(torch.nn.Linear(8, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    return model.with_association(NeuralAssociation(network))


@pytest.mark.parametrize("kind", ["scales", "counts", "neural"])
def test_a_model_of_any_parts_is_at_home_in_a_network_too(kind):
    torch.manual_seed(0)
    model, other, batch = of_parts(kind), of_parts(kind), batch_for("JointModel")
    batch.values[:, 2] = batch.values[:, 2].round() % 4
    if kind == "counts":
        batch.values.copy_(batch.values.round() % torch.tensor([9, 9, 2]))
    model.adapt(batch)
    expected, gradients = with_gradients(model, batch)
    assert all(x.isfinite().all() for x in gradients)
    still = [name for name, x in zip(trainable(model), gradients, strict=True) if not x.any()]
    assert still == ["mfmm.family.log_noise"] * (kind == "counts")
    other.load_state_dict(through_a_file(model.state_dict()))
    with torch.device("meta"):
        assert_close(by_row(other(batch)), expected)
    assert_close(by_row(other(batch.split(5)[1])), expected[5:10])
    assert_close(by_row(other.float()(batch)), expected.float(), atol=0.02, rtol=0)


def test_the_modules_import_no_lightning():
    code = "import sys, torchfjm.nn; print([x for x in sys.modules if 'lightning' in x])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=cohorts.ROOT)
    assert run.stdout.strip() == b"[]"
