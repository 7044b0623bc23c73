"""A network that solves -u'' = 4 pi^2 sin(2 pi x) on [0, 1], with u = 0 at both ends.

Self-scaled Broyden against torch's L-BFGS, at equal calls. It needs the extra `torch`.
"""

import math

import torch

from qnfast.torch import QuasiNewton

CALLS = 2000
points = torch.linspace(0, 1, 64, dtype=torch.float64)[:, None].requires_grad_()
source = 4 * math.pi**2 * torch.sin(2 * math.pi * points.detach())


def train(make_optimizer):
    """The lowest loss in the first CALLS calls."""
    torch.manual_seed(0)
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    net = torch.nn.Sequential(linear(1, 12), tanh(), linear(12, 12), tanh(), linear(12, 1)).double()
    optimizer, losses = make_optimizer(net.parameters()), []

    def closure():
        optimizer.zero_grad()
        u = points * (1 - points) * net(points)
        (slope,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), points, create_graph=True)
        loss = ((bend + source) ** 2).mean()
        loss.backward()
        losses.append(loss.item())
        return loss

    while len(losses) < CALLS:
        optimizer.step(closure)
    return min(losses[:CALLS])


ours = train(lambda parameters: QuasiNewton(parameters, "ssbroyden"))
theirs = train(
    lambda parameters: torch.optim.LBFGS(
        parameters, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )
)
print(f"loss after {CALLS} calls: {ours:.1e} with ssbroyden, {theirs:.1e} with torch.optim.LBFGS")
assert 1000 * ours < theirs
