"""Training loops that torch.compile wraps whole, with the optimizer's step inside."""

from types import SimpleNamespace

import pytest
import torch

from tests.helpers import OPTIMIZERS, assert_identical, closure_of, every_optimizer, regression
from torch_gmp import StochasticGMP, TensorBoardMonitor

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")


@pytest.fixture(autouse=True)
def _nothing_compiled():
    torch.compiler.reset()


def compiled(function):
    return torch.compile(function, backend="eager")


def logged_run(make, iteration_of):
    """After the first steps, to compile anything again is an error."""
    (model, loss), logged = regression(), []
    opt = make(model.parameters())
    TensorBoardMonitor(opt, SimpleNamespace(add_scalar=lambda *row: logged.append(row)), every=3)
    iteration = iteration_of(opt, loss)
    for step in range(14):
        with torch.compiler.set_stance("default" if step < 2 else "fail_on_recompile"):
            iteration()
    return model.state_dict(), opt.state_dict(), logged


@every_optimizer
def test_a_compiled_step_with_a_closure_equals_the_plain_one(make):
    def plain(opt, loss):
        closure = closure_of(opt, loss)
        return lambda: opt.step(closure)

    def step_alone(opt, loss):
        step, closure = compiled(opt.step), closure_of(opt, loss)
        return lambda: step(closure)

    expected = logged_run(make, plain)
    assert_identical(logged_run(make, lambda opt, loss: compiled(plain(opt, loss))), expected)
    assert_identical(logged_run(make, step_alone), expected)


@every_optimizer
def test_a_compiled_closure_stays_compiled_inside_the_step(make):
    (model, loss), runs = regression(), []
    opt = make(model.parameters())
    opt.track(model)
    closure = torch.compile(closure_of(opt, loss), backend=lambda graph, _: lambda *xs: runs.append(1) or graph(*xs))
    compiled(opt.step)(closure)
    assert len(runs) == opt.diagnostics().operator_calls


def test_a_compiled_iteration_compiles_the_model_and_not_the_step():
    graphs = []

    def plain(opt, loss):
        def iteration():
            opt.zero_grad()
            loss().backward()
            opt.step()

        return iteration

    def whole(opt, loss):
        return torch.compile(plain(opt, loss), backend=lambda graph, _: graphs.append(graph) or graph)

    assert_identical(logged_run(StochasticGMP, whole), logged_run(StochasticGMP, plain))
    assert len(graphs) == 1


def test_one_compiled_function_serves_many_optimizers():
    problems = [(make, *regression()) for make in [*OPTIMIZERS.values()] * 2]  # torch allows 8
    steppers = [(opt := make(model.parameters()), closure_of(opt, loss)) for make, model, loss in problems]

    for opt, _ in steppers:
        TensorBoardMonitor(opt, SimpleNamespace(add_scalar=lambda *_: None))

    @compiled
    def iteration():
        for opt, closure in steppers:
            opt.step(closure)

    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True):
        for _ in range(3):
            iteration()
    assert {opt.diagnostics().steps for opt, _ in steppers} == {3}


@every_optimizer
def test_a_closure_through_grad_scaler_is_still_refused(make):
    model, loss = regression()
    opt, scaler = make(model.parameters()), torch.amp.GradScaler("cpu")
    torch.optim.lr_scheduler.ConstantLR(opt)  # one more wrapper between the scaler and the step
    scaler.scale(loss()).backward()
    closure = closure_of(opt, lambda: scaler.scale(loss()))
    with pytest.raises(RuntimeError, match="leaves its gradients scaled"):
        compiled(lambda: scaler.step(opt, closure))()
