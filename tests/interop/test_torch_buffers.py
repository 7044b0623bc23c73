"""A write of zeros to a gradient's buffer is told apart from no write."""

import pytest

torch = pytest.importorskip("torch")
QuasiNewton = pytest.importorskip("qnfast.torch").QuasiNewton


def test_a_zero_gradient_makes_a_variable_but_a_stale_buffer_does_not():
    a, b, unused = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(3))
    for p in (a, b, unused):
        p.grad = torch.ones_like(p)

    def closure():
        loss = ((a - 1) ** 2 + (a - b) ** 2).sum()  # whose slope in b is 0 at the start
        loss.backward()
        return loss

    optimizer = QuasiNewton([a, b, unused], max_iter=1)
    optimizer.step(closure)
    assert len(optimizer.result().x) == 2


def test_a_stale_buffer_does_not_hide_a_missing_backward():
    x = torch.ones(1, requires_grad=True)
    x.grad = torch.ones(1)
    with pytest.raises(RuntimeError, match="no parameter has a gradient"):
        QuasiNewton([x]).step(lambda: x.square().sum())
