"""PyTorch's parameters and their gradients as vectors of doubles, and back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qnfast._base import machine
from qnfast._base.inputs import Array

torch = machine.optional("torch", "qnfast.torch", "torch")


class Variables:
    """Some parameters as one vector. All copies go through one buffer, whose views are kept.
    Precision changes on the CPU, since some devices have no doubles."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        for p in parameters:
            if p.layout != torch.strided:
                raise TypeError(
                    "params must be dense; a sparse parameter can be built of its values"
                )
            if p.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
                raise TypeError(f"params must be in single or double precision, not {p.dtype}")
        self.parameters, self.kinds = parameters, _kinds(parameters)
        shapes = [_real(p).shape for p in parameters]
        sizes = [shape.numel() for shape in shapes]
        self.buffer = np.empty(sum(sizes))
        parts = torch.from_numpy(self.buffer).split(sizes)
        self.views = [part.view(shape) for part, shape in zip(parts, shapes)]
        self.single = np.repeat([_real(p).dtype == torch.float32 for p in parameters], sizes)

    def are(self, parameters: Sequence[Any]) -> bool:
        return self.kinds == _kinds(parameters)

    def read(self) -> Array:
        for p, view in zip(self.parameters, self.views):
            view.copy_(_real(p).cpu())
        return self.buffer.copy()

    def gradient(self) -> Array:
        for p, view in zip(self.parameters, self.views):
            if (grad := p.grad) is None:
                view.zero_()
            else:
                view.copy_(_real(grad.to_dense() if grad.is_sparse else grad).cpu())
        return self.buffer.copy()

    def write(self, x: Array) -> None:
        self.buffer[:] = x
        for p, view in zip(self.parameters, self.views):
            _assign(p, view)

    def write_gradient(self, gradient: Array, buffers: Gradients) -> None:
        self.buffer[:] = gradient
        for p, view in zip(self.parameters, self.views):
            if p.grad is not None and not p.grad.is_sparse:
                _assign(buffers.writable(p), view)

    def rounded(self, x: Array) -> Array:
        """What `read` would give after `write`."""
        if not self.single.any():
            return x
        with np.errstate(over="ignore"):
            return np.where(self.single, x.astype(np.float32), x)


class Gradients:
    """Clears the gradients before a closure runs, and sees which ones it gives.

    A gradient that a closure has assigned, by autograd or by hand, is dropped: it may be a tensor
    that the user still needs. One given by hand leaves a new buffer behind, in case the closure
    made it to write to. Any other is a buffer that the closure may write to, and is zeroed.
    """

    def __init__(self) -> None:
        self.assigned: dict[int, Any] = {}  # by the id of the parameter
        self.latest: dict[int, Any] = {}  # that the closure itself has assigned
        self.zeroed: dict[int, tuple[Any, int]] = {}  # the buffers, and their versions then

    def clear(self, parameters: Sequence[Any]) -> None:
        self.zeroed.clear()
        for p in parameters:
            if (grad := p.grad) is None:
                continue
            if grad is self.assigned.get(id(p)) or grad.is_sparse or grad.requires_grad:
                p.grad = grad = None if self.latest.get(id(p)) is None else _new_gradient(p)
            if grad is not None:
                self.zeroed[id(p)] = grad, grad.zero_()._version
        self.assigned.clear()

    def note(self, parameters: Sequence[Any], by_hand: bool) -> None:
        """After the closure. One that works by hand may have attached its buffer only once."""
        if by_hand and all(self._is_unwritten(p) for p in parameters):
            for p in parameters:
                p.grad = self.latest.get(id(p))
        for p in parameters:
            if p.grad is not self.zeroed.get(id(p), (None,))[0]:
                self.assigned[id(p)] = p.grad
                self.latest[id(p)] = p.grad if by_hand else None
            elif self.latest.get(id(p)) is not None:
                if self._is_unwritten(p):
                    p.grad = None
                else:
                    del self.latest[id(p)]

    def _is_unwritten(self, p: Any) -> bool:
        """Whether it has no gradient, or only the new buffer that `clear` has left."""
        buffer, version = self.zeroed.get(id(p), (None, 0))
        if p.grad is not buffer or self.latest.get(id(p)) is None:
            return p.grad is None
        return buffer is None or (buffer._version == version and not buffer.any())

    def given(self, parameters: Sequence[Any], by_hand: bool) -> list[bool]:
        """Whether each got a gradient. A buffer that is still 0 counts if autograd has written to
        it, or if the closure works by hand, since that need not show; but not if it is frozen."""
        plain = not any(p.requires_grad for p in parameters)

        def got(p: Any) -> bool:
            if p.grad is None or id(p) in self.assigned:
                return p.grad is not None
            written = by_hand or p.grad._version != self.zeroed[id(p)][1]
            return (written and (p.requires_grad or plain)) or bool(p.grad.any())

        return [got(p) for p in parameters]

    def writable(self, p: Any) -> Any:
        if p.grad is not self.zeroed.get(id(p), (None,))[0]:
            p.grad = self.assigned[id(p)] = _new_gradient(p)
        return p.grad


class Masks:
    """The entries whose gradient has been exactly 0 throughout a run, as a mask makes it, and their
    first values."""

    def __init__(self) -> None:
        self.begin(np.empty(0), np.empty(0))

    def begin(self, x: Array, gradient: Array) -> None:
        self.indices = np.flatnonzero(gradient == 0)
        self.values = x[self.indices]

    def note(self, gradient: Array) -> None:
        if len(self.indices):
            still = gradient[self.indices] == 0
            self.indices, self.values = self.indices[still], self.values[still]


def _kinds(parameters: Sequence[Any]) -> list[Any]:
    return [(id(p), p.shape, p.dtype) for p in parameters]


def _new_gradient(p: Any) -> Any:
    """In the precision of the one that it has, which need not be its own."""
    return torch.empty_like(p, dtype=p.grad.dtype)


def _assign(tensor: Any, doubles: Any) -> None:
    """By parts, since a lazily conjugated tensor has no real view of both."""
    values = doubles.to(tensor.real.dtype)
    if tensor.is_complex():
        tensor.real.copy_(values[..., 0])
        tensor.imag.copy_(values[..., 1])
    else:
        tensor.copy_(values)


def _real(tensor: Any) -> Any:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
