"""qnfast.torch, with the real PyTorch."""

import copy
import io
import subprocess
import sys

import numpy as np
import pytest
from stored.samples import HERE
from support import assert_close

import qnfast as qn

torch = pytest.importorskip("torch")
QuasiNewton = pytest.importorskip("qnfast.torch").QuasiNewton
PROBLEM = qn.problems.rosenbrock(6)


class Valley:
    """Rosenbrock's function of two parameters, which records its losses."""

    def __init__(self, dtype=torch.float64, **keywords):
        x0 = torch.tensor(PROBLEM.x0, dtype=dtype)
        self.a, self.b = x0[:4].reshape(2, 2).clone().requires_grad_(), x0[4:].requires_grad_()
        self.optimizer, self.losses = QuasiNewton([self.a, self.b], **keywords), []
        self.target = 1

    @property
    def x(self):
        return torch.cat([self.a.ravel(), self.b]).detach().numpy()

    def loss(self):
        x = torch.cat([self.a.ravel(), self.b])
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (self.target - x[:-1]) ** 2).sum()

    def __call__(self):
        loss = self.loss()
        loss.backward()
        self.losses.append(loss.item())
        return loss

    def step(self, count=1):
        for _ in range(count):
            self.optimizer.step(self)
        return self.optimizer.result()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("method", [None, "ssbroyden", "l-bfgs"])
def test_it_finds_the_minimum(dtype, error, method):
    valley = Valley(dtype, method=method)
    assert valley.step(10).success and valley.a.dtype == dtype
    assert valley.x == pytest.approx(np.ones(6), abs=error)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_short_steps_are_one_long_run_and_each_ends_on_the_best_point(dtype):
    short, long = Valley(dtype, max_iter=3), Valley(dtype, max_iter=21)
    for k in range(1, 8):
        before = short.loss().item()
        assert short.optimizer.step(short).item() == before
        assert short.optimizer.result().nit == 3 * k and short.loss().item() == min(short.losses)
    long.step()
    assert np.array_equal(short.x, long.x) and len(short.losses) == len(long.losses) + 6


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_state_dict_and_copies_resume_exactly(dtype):
    first, second, file = Valley(dtype, max_iter=7), Valley(dtype), io.BytesIO()
    first.step()
    torch.save((first.optimizer.state_dict(), first.a, first.b), file)
    file.seek(0)
    state, a, b = torch.load(file, weights_only=True)
    second.a.data, second.b.data = a.data, b.data
    second.optimizer.load_state_dict(state)
    third = copy.deepcopy(first)
    for valley in (first, second, third):
        assert valley.step(2).nit == 21 and np.array_equal(valley.x, first.x)


def test_a_stored_state_dict_runs_on():
    valley, (state, a, b) = Valley(), torch.load(HERE / "torch1.pt", weights_only=True)
    valley.a.data, valley.b.data = a.data, b.data
    valley.optimizer.load_state_dict(state)
    assert valley.optimizer.result().nit == 7
    assert valley.step(30).success and valley.x == pytest.approx(np.ones(6), abs=1e-5)


@pytest.mark.parametrize("method", [None, "sr1", "l-bfgs"])
def test_a_new_loss_begins_a_run_with_the_old_matrix(method):
    valley = Valley(max_iter=200, method=method)
    cold = valley.step().nfev
    valley.target = 1.001
    warm = valley.step()
    assert warm.success and warm.nfev < cold / 2
    valley.optimizer.zero_grad()
    valley()
    assert valley.a.grad.abs().max() < 1e-5


def test_parameters_that_are_set_from_outside_are_respected():
    valley = Valley(max_iter=1)
    valley.step()
    valley.a.data.fill_(1)
    valley.b.data.fill_(1)
    assert valley.step().fun == 0


def test_frozen_and_unused_parameters_are_left_alone():
    used, unused = (torch.full((2,), value, requires_grad=True) for value in (0.0, 7.0))
    frozen = torch.tensor([2.0, 3.0])
    optimizer = QuasiNewton([{"params": [unused, frozen]}, {"params": [used]}])

    def closure():
        loss = ((used - frozen) ** 2).sum() + (frozen**2).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert_close(used.detach(), [2, 3], 1e-3)
    assert unused.tolist() == [7, 7] and frozen.tolist() == [2, 3]
    frozen.requires_grad_()
    optimizer.step(closure)
    assert frozen.abs().max() < 1e-3 and unused.tolist() == [7, 7]


def test_complex_parameters_sparse_gradients_and_bounds():
    z = torch.zeros(1, dtype=torch.complex128, requires_grad=True)
    table = torch.nn.Embedding.from_pretrained(torch.full((2, 1), 5.0), freeze=False, sparse=True)
    optimizer = QuasiNewton([z, table.weight], bounds=[(None, 1.5)])

    def closure():
        loss = (z.conj() - (1 - 2j)).abs().square().sum() + table(torch.tensor(0)).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert z.item() == pytest.approx(1 + 1.5j, abs=1e-4)
    assert table.weight.ravel().tolist() == pytest.approx([0, 1.5], abs=1e-4)


def test_an_exception_leaves_the_best_point():
    valley = Valley()

    def closure():
        if len(valley.losses) == 9:
            raise KeyboardInterrupt
        return valley()

    with pytest.raises(KeyboardInterrupt):
        valley.optimizer.step(closure)
    assert valley.loss().item() == min(valley.losses) and valley.step(9).success
    assert valley.x == pytest.approx(np.ones(6), abs=1e-5)


def test_errors():
    valley = Valley()
    with pytest.raises(RuntimeError, match="before the first step"):
        valley.optimizer.result()
    with pytest.raises(RuntimeError, match="backward"):
        valley.optimizer.step(valley.loss)
    with pytest.raises(TypeError, match="must return the loss"):
        valley.optimizer.step(lambda: valley.loss().backward())
    with pytest.raises(ValueError, match="lr must be 0 or more"):
        Valley(lr=-1)
    with pytest.raises(ValueError, match="line_search_fn"):
        Valley(line_search_fn="armijo")
    with pytest.raises(TypeError, match="one option"):
        Valley(history_size=5, maxcor=6)
    with pytest.raises(TypeError, match="single or double"):
        Valley(torch.bfloat16).step()


def test_importing_qnfast_imports_no_framework():
    code = "import sys, qnfast; assert not {'torch', 'jax', 'scipy.optimize'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_loaded_run_keeps_its_method_and_bounds_when_the_loss_changes():
    saved = Valley(method="l-bfgs", bounds=zip([-2] * 6, [0.5] * 6))
    saved.optimizer.step(saved)
    loaded = Valley()
    loaded.optimizer.load_state_dict(saved.optimizer.state_dict())
    for valley in (saved, loaded):
        valley.target = 2
        valley.optimizer.step(valley)
        assert valley.optimizer.result().method == "l-bfgs" and valley.x.max() == 0.5


def test_new_data_is_noticed_although_the_loss_is_the_same():
    w, t = torch.zeros(2, requires_grad=True), torch.zeros(2)
    optimizer = QuasiNewton([w])

    def closure():
        loss = w @ w - t @ w
        loss.backward()
        return loss

    optimizer.step(closure)
    t += 4
    optimizer.step(closure)
    assert w.detach().numpy() == pytest.approx([2, 2], abs=1e-4)
    assert np.array_equal(w.grad.numpy(), optimizer.result().jac)


def test_a_matrix_that_cannot_be_carried_over_is_dropped():
    solver = qn.Solver([1.0, 2.0])._again(np.array([3.0, 4.0]), np.diag([1.0, -1.0]))
    while not solver.done:
        x = solver.ask()
        solver.tell(x @ x, 2 * x)
    assert solver.result().x == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", ["gtol", "max_iter"])
def test_groups_share_their_options(name):
    a, b = (torch.zeros(1, requires_grad=True) for _ in "ab")
    with pytest.raises(ValueError, match=f"cannot set '{name}'"):
        QuasiNewton([{"params": [a]}, {"params": [b], name: 3}])


def trained(parameters, target):
    optimizer = QuasiNewton(parameters)

    def closure():
        loss = sum(((p - target).abs() ** 2).sum() for p in parameters)
        loss.backward()
        return loss

    optimizer.step(closure)
    return optimizer


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
def test_parameters_that_are_conjugated_or_negated_lazily(dtype):
    def start():
        return torch.full((2, 3), 1 + 2j, dtype=dtype)

    negated, conjugated = (torch.nn.Parameter(p) for p in (start().conj().imag[0], start().mH))
    trained([negated, conjugated], 3 - 1j)
    assert negated.is_neg() and conjugated.is_conj()
    assert (negated - 3).abs().max() < 1e-3 and (conjugated - (3 - 1j)).abs().max() < 1e-3


def test_gradients_in_a_wider_precision():
    p = torch.zeros(2, requires_grad=True)
    p.grad_dtype = torch.float64
    assert trained([p], 1).result().success and p.grad.dtype == torch.float64
    assert p.tolist() == pytest.approx([1, 1])


def test_no_copy_changes_both_the_device_and_the_precision():
    """A subclass stands for a device without doubles."""

    class Remote(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            result = super().__torch_function__(function, types, args, kwargs)
            if function is torch.Tensor.copy_:
                assert args[0].dtype == args[1].dtype
            return result.as_subclass(torch.Tensor) if function is torch.Tensor.cpu else result

    p = torch.zeros(2).as_subclass(Remote).requires_grad_()
    trained([p], 1)
    assert p.tolist() == pytest.approx([1, 1])
