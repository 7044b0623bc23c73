"""QuasiNewton keeps the promises of torch.optim.Optimizer and of LBFGS."""

import contextlib
import io
import pickle
import warnings

import numpy as np
import pytest

import qnfast as qn

torch = pytest.importorskip("torch")
QuasiNewton = pytest.importorskip("qnfast.torch").QuasiNewton
PROBLEM = qn.problems.rosenbrock()


class Fit:
    """A small network on a curve, with the closure of PyTorch's manual."""

    def __init__(self, *positional, **keywords):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)
        self.model, self.calls = torch.nn.Sequential(*layers).double(), 0
        self.optimizer = QuasiNewton(self.model.parameters(), *positional, **keywords)

    def loss(self):
        t = torch.linspace(-1, 1, 30, dtype=torch.float64)[:, None]
        return (self.model(t) - torch.sin(3 * t)).square().mean()

    def __call__(self):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss

    def step(self, count=1):
        for _ in range(count):
            self.optimizer.step(self)
        return self.loss().item()

    @property
    def counts(self):
        state = self.optimizer.state[next(self.model.parameters())]
        return state["n_iter"], state["func_evals"]


def test_the_arguments_of_lbfgs_in_its_order():
    fit = Fit(0.5, 50, 7, 1e-9, 1e-12, 30, "strong_wolfe")
    lbfgs = torch.optim.LBFGS(fit.model.parameters(), 0.5, 50, 7, 1e-9, 1e-12, 30, "strong_wolfe")
    assert fit.optimizer.defaults == lbfgs.defaults
    fit.step(3)
    assert fit.calls == 21 and fit.counts == (fit.optimizer.result().nit, 21)


def test_tolerance_change_ends_a_step_but_not_the_run():
    fit = Fit(tolerance_change=1e3)
    fit.step(4)
    assert fit.counts[0] == 4


def test_tolerance_grad_ends_the_run_until_it_is_lowered():
    fit = Fit(tolerance_grad=1e-2, max_iter=500)
    loose = fit.step(2)
    assert fit.optimizer.result().success and fit.model[0].weight.grad.abs().max() <= 1e-2
    fit.optimizer.param_groups[0]["tolerance_grad"] = 1e-5
    assert fit.step() < loose / 10


def test_a_tolerance_beyond_single_precision_is_no_failure():
    x = torch.zeros(3, requires_grad=True)
    optimizer = QuasiNewton([x], tolerance_grad=1e-12, max_iter=100)

    def closure():
        loss = (x.exp() - torch.tensor([2.0, 3.0, 5.0]) * x).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert optimizer.result().success and x.exp().tolist() == pytest.approx([2, 3, 5], rel=1e-3)


def test_history_size_limits_the_pairs():
    fit = Fit("l-bfgs", history_size=3)
    fit.step()
    assert fit.optimizer.result().hess_inv.n_corrs == 3


def test_a_scheduler_changes_nothing_unless_lr_is_zero():
    plain, scheduled = Fit(), Fit()
    scheduler = torch.optim.lr_scheduler.LambdaLR(scheduled.optimizer, lambda k: max(1 - k / 2, 0))
    for _ in range(4):
        scheduled.step()
        scheduler.step()
    assert scheduled.loss().item() == plain.step(2)


def test_the_groups_of_adam():
    fit = Fit()
    adam = torch.optim.AdamW([{"params": layer.parameters()} for layer in fit.model[::2]])
    with pytest.warns(RuntimeWarning, match="weight_decay is ignored"):
        fit.optimizer = QuasiNewton(adam.param_groups)
    assert fit.step(2) == Fit().step(2)


@pytest.mark.parametrize("way", ["assigned", "copied", "through NumPy"])
def test_gradients_by_hand(way):
    x, own = torch.tensor(PROBLEM.x0), torch.zeros(2, dtype=torch.float64)
    x.grad = None if way == "assigned" else own
    optimizer = QuasiNewton([x])

    def closure():
        f, g = PROBLEM.fun_and_grad(x.numpy())
        if way == "assigned":
            x.grad = torch.from_numpy(g)
        elif way == "copied":
            x.grad.copy_(torch.from_numpy(g))
        else:
            own.numpy()[:] += g
        return f

    for _ in range(5):
        optimizer.step(closure)
    assert x.tolist() == pytest.approx([1, 1], abs=1e-5) and (x.grad is own) == (way != "assigned")


def test_a_tensor_that_is_assigned_as_the_gradient_is_not_overwritten():
    x, costs = torch.zeros(2), torch.tensor([1.0, -2.0])
    optimizer = QuasiNewton([x], bounds=[(-1, 1)])

    def closure():
        x.grad = costs
        return costs @ x

    optimizer.step(closure)
    optimizer.step(closure)
    assert x.tolist() == [-1, 1] and costs.tolist() == [1, -2]


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_parameter_that_is_frozen_with_a_stale_gradient_stays(set_to_none):
    fit = Fit()
    fit()
    bias = fit.model[0].bias.requires_grad_(False)
    before = bias.tolist()

    def closure():
        fit.optimizer.zero_grad(set_to_none)
        loss = fit.loss()
        loss.backward()
        return loss

    fit.optimizer.step(closure)
    assert bias.tolist() == before and len(fit.optimizer.result().x) == 13


def test_the_step_after_an_exception_backs_off():
    x, raised = torch.tensor([9.0], dtype=torch.float64, requires_grad=True), 0
    optimizer = QuasiNewton([x])

    def closure():
        loss = x.sum() - 2 * torch.linalg.cholesky((x - 8)[None]).log().sum() / 100
        loss.backward()
        return loss

    for _ in range(60):
        try:
            optimizer.step(closure)
        except torch.linalg.LinAlgError:
            raised += 1
            assert x.item() > 8
    assert raised and optimizer.result().success and x.item() == pytest.approx(8.01, abs=1e-4)


@pytest.mark.parametrize(
    ("loss_of", "cause"),
    [
        (lambda x: x.square().sum().sqrt(), "derivative"),
        (lambda x: x.sum() * np.nan, "NaN"),
        (lambda x: x.sum(), "unbounded|no lower bound|without limit"),
    ],
)
def test_a_failed_run_warns_once(loss_of, cause):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = QuasiNewton([x], max_iter=1000)

    def closure():
        loss = loss_of(x)
        loss.backward()
        return loss

    with pytest.warns(RuntimeWarning, match=f"(?i){cause}") as caught:
        for _ in range(4):
            optimizer.step(closure)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_hooks_see_a_state_that_torch_can_save():
    first, second, file, seen = Fit(), Fit(), io.BytesIO(), []
    first.step()
    first.optimizer.register_state_dict_post_hook(lambda _, state: torch.save(state, file))
    second.optimizer.register_load_state_dict_pre_hook(
        lambda _, state: seen.append(type(state["state"][0]["solver"]))
    )
    first.optimizer.state_dict()
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert seen == [bytes] and second.step() == first.step() and second.counts == first.counts


def test_a_state_from_before_the_first_step():
    fit, file = Fit(), io.BytesIO()
    torch.save(fit.optimizer.state_dict(), file)
    fit.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert fit.step() == pickle.loads(pickle.dumps(Fit())).step()


def test_clearing_the_state_begins_a_new_run():
    fit = Fit()
    fit.step()
    fit.optimizer.state.clear()
    fit.step()
    assert fit.optimizer.result().nit == 20


@pytest.mark.parametrize("full", [False, True])
def test_a_distributed_checkpoint_resumes_exactly(full, tmp_path):
    checkpoint = pytest.importorskip("torch.distributed.checkpoint")
    from torch.distributed.checkpoint import state_dict as states

    first, second, options = Fit(), Fit(), states.StateDictOptions(full_state_dict=full)

    def state_of(fit):
        return dict(zip("mo", states.get_state_dict(fit.model, fit.optimizer, options=options)))

    first.step()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is .* uninitialized", UserWarning)
        checkpoint.save(state_of(first), checkpoint_id=tmp_path)
        checkpoint.load(loaded := state_of(second), checkpoint_id=tmp_path)
    states.set_state_dict(
        second.model,
        second.optimizer,
        model_state_dict=loaded["m"],
        optim_state_dict=loaded["o"],
        options=options,
    )
    assert second.step() == first.step() and second.optimizer.result().nit == 40


def test_a_sparse_parameter_is_refused():
    w = torch.eye(2).to_sparse().requires_grad_()

    def closure():
        loss = torch.sparse.sum(w)
        loss.backward()
        return loss

    with pytest.raises(TypeError, match="sparse parameter"):
        QuasiNewton([w]).step(closure)


def test_a_gradient_by_hand_that_starts_at_zero():
    a, b = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in "ab")
    a.grad, b.grad = torch.zeros_like(a), torch.zeros_like(b)

    def closure():
        a.grad.data.copy_(2 * (a - 1) + 2 * (a - b))
        b.grad.data.copy_(2 * (b - a))
        return ((a - 1) ** 2 + (a - b) ** 2).item()

    QuasiNewton([a, b], tolerance_grad=-1).step(closure)
    assert [a.item(), b.item()] == pytest.approx([1, 1])


def test_a_noisy_loss_backs_off_too():
    x, rng = torch.tensor([0.05], dtype=torch.float64, requires_grad=True), np.random.default_rng(0)
    optimizer = QuasiNewton([x])

    def closure():
        loss = (100 * x - 2 * torch.linalg.cholesky(x[None]).log()).sum() + 1e-13 * rng.random()
        loss.backward()
        return loss

    for _ in range(30):
        with contextlib.suppress(torch.linalg.LinAlgError):
            optimizer.step(closure)
    assert x.item() == pytest.approx(0.01, rel=1e-3)


def closure_of(optimizer, loss_of):
    def closure():
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    return closure


def test_a_parameter_that_enters_the_graph_later_joins_the_same_step():
    a, b = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in "ab")
    optimizer = QuasiNewton([a, b], max_iter=100)
    optimizer.step(
        closure_of(optimizer, lambda: (a - 3) ** 2 + ((a - 1) ** 2 * (b - 1) ** 2 if a > 1 else 0))
    )
    assert [a.item(), b.item()] == pytest.approx([3, 1], abs=1e-5)


def test_a_mask_on_the_gradient_freezes_its_entries_until_it_is_lifted():
    X, truth = np.random.default_rng(0).normal(size=(50, 4)), np.arange(1.0, 5)
    w, mask = torch.zeros(4, dtype=torch.float64, requires_grad=True), torch.tensor([1, 1, 0, 0])
    w.register_hook(lambda g: g * mask)
    optimizer = QuasiNewton([w], max_iter=100)
    closure = closure_of(
        optimizer, lambda: (torch.tensor(X) @ (w - torch.tensor(truth))).norm() ** 2
    )
    optimizer.step(closure)
    assert optimizer.result().success and w[2:].tolist() == [0, 0]
    assert w[:2].tolist() == pytest.approx(np.linalg.lstsq(X[:, :2], X @ truth, rcond=None)[0])
    mask.fill_(1)
    optimizer.step(closure)
    assert w.tolist() == pytest.approx(truth, abs=1e-5)


def test_a_long_spell_of_exceptions_does_not_end_the_training():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = QuasiNewton([x])

    def failing():
        if x.any():
            raise OSError
        return (x - 3).square().sum()

    for _ in range(40):
        with contextlib.suppress(OSError):
            optimizer.step(closure_of(optimizer, failing))
    for _ in range(20):
        optimizer.step(closure_of(optimizer, lambda: (x - 3).square().sum()))
    assert x.tolist() == pytest.approx([3, 3])


def test_a_buffer_that_the_first_call_makes_is_still_there_for_the_second():
    x, calls = torch.zeros(2, dtype=torch.float64), []

    def closure():
        if not calls:
            x.grad = torch.zeros_like(x)
        calls.append(x.grad.copy_(2 * (x - 3)))
        return (x - 3).square().sum()

    QuasiNewton([x], max_eval=12.5, tolerance_grad=torch.tensor(1e-7)).step(closure)
    assert x.tolist() == pytest.approx([3, 3])
