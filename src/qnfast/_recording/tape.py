"""The operations of one call, each on a flat vector. A vector of one number serves any length."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Iterable
from types import FrameType
from typing import Any

import numpy as np

# Limits on a recording with its derivatives. It reaches either within half a second.
MOST_OPERATIONS, MOST_NUMBERS = 10_000, 2**26
LIBRARIES = ("qnfast", "numpy", "scipy", "pandas", "numba", "copy")  # not the user's own code
POINTER_NAMES = {"ctypes", "ctypeslib", "from_buffer", "__array_interface__"}

Matrix = tuple[Any, Any, Any]  # the row, the column and the weight of each entry


class Spoiled(BaseException):
    """Ends a call that cannot be recorded. It is no Exception, so that few functions catch it."""


class UnrecordableError(Exception):
    """Its text names the cause."""


def refusal(error: UnrecordableError) -> ValueError:
    return ValueError(
        f'jac="autodiff" cannot record the function because of {error}; leave jac out to have '
        "differences"
    )


class Node:
    """The result of an operation. `detail` is a constant's values, or a linear map's matrix."""

    __slots__ = ("args", "detail", "index", "length", "name", "number", "size", "tape", "varies")

    def __init__(self, tape: Tape, name: str, args: tuple[Node, ...], length: int) -> None:
        self.tape, self.name, self.args, self.index = tape, name, args, len(tape.nodes)
        self.length, self.size = length, 1 if name == "dot" else length
        self.varies = name == "variable"  # with the point; else it is the same for a whole row
        for arg in args:
            self.varies |= arg.varies
        self.detail: Any = None
        self.number: float | None = None  # of a constant with one value
        tape.nodes.append(self)
        tape.spend(self.size)

    def __call__(self, name: str, *others: Any) -> Node:
        """That function of this node, and of any others."""
        return self.tape.emit(name, self, *others)

    def __add__(self, other: Any) -> Node:
        return self.tape.emit("add", self, other)

    def __sub__(self, other: Any) -> Node:
        return self.tape.emit("subtract", self, other)

    def __rsub__(self, other: float) -> Node:
        return self.tape.emit("subtract", other, self)

    def __mul__(self, other: Any) -> Node:
        if type(other) is not Node:
            other = self.tape.number(other)
        if self.number == 1 or other.number == 1:
            return other if self.number == 1 else self
        if self.number is not None and other.number is not None:
            return self.tape.number(self.number * other.number)
        return self("square") if other is self else self("multiply", other)

    def __truediv__(self, other: Any) -> Node:
        """One division can serve all points. But data are divided as they are, since a quotient
        that is a whole number must stay so."""
        if type(other) is Node and other.varies and other.size < self.size:
            return self * (1 / other)
        return self.tape.emit("divide", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return self.tape.emit("divide", other, self)

    def __neg__(self) -> Node:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__


class Tape:
    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.nodes: list[Node] = []
        self.known: dict[Any, Node] = {}
        self.numbers = 0
        self.is_open = True
        self.obstacle = ""  # the reason that the recording was refused
        self.single = False  # the call works on some data in single precision
        self.overwritten: list[tuple[Any, Any, Any]] = []  # an array, what it held, and its symbol
        self.ties: list[Node] = []  # 1 where a comparison of variables has equal sides
        self.zero = self.number(0)  # node 0, so that an id array padded with 0 refers to it

    def refuse(self, what: str) -> None:
        """Spoils the recording, even if the function goes on. On a closed tape it does nothing."""
        if self.is_open:
            self.is_open = False
            self.obstacle = what + place(traceback.walk_stack(inspect.currentframe()))
            raise Spoiled

    def spend(self, numbers: int) -> None:
        self.numbers += numbers
        if len(self.nodes) > MOST_OPERATIONS:
            self.refuse(f"more than {MOST_OPERATIONS} operations")
        if self.numbers > MOST_NUMBERS:
            self.refuse(f"more than {MOST_NUMBERS} numbers")

    def number(self, value: float) -> Node:
        key = float(value).hex()
        if (node := self.known.get(key)) is None:
            node = self.known[key] = Node(self, "constant", (), 1)
            node.number, node.detail = float(value), (value,)
        return node

    def constant(self, values: Any) -> Node:
        """A node that holds a copy of the array."""
        if values.size == 1:
            return self.number(values.item())
        key = values.astype(float, copy=False).tobytes()
        if (node := self.known.get(key)) is None:
            node = self.known[key] = Node(self, "constant", (), values.size)
            node.detail = np.frombuffer(key)
        return node

    def emit(self, name: str, *operands: Any, length: int = 0) -> Node:
        args = tuple([arg if type(arg) is Node else self.number(arg) for arg in operands])
        key = name, args, length
        if (node := self.known.get(key)) is None:
            node = self.known[key] = Node(self, name, args, length or max([a.size for a in args]))
        return node

    def linear(self, matrix: Matrix, a: Node, b: Node, size: int) -> Node:
        """b + A a."""
        self.spend(len(matrix[0]) // 2)  # its transpose and tangents share the arrays
        node = Node(self, "linear", (a, b), size)
        node.detail = matrix
        return node

    def spread(self, node: Node, size: int) -> Node:
        """The node, broadcast to `size` elements that each have a register."""
        if node.size == size:
            return node
        if node.number is not None:
            return self.constant(np.full(size, node.number))
        return node("multiply", self.constant(np.ones(size)))


def takes_pointers() -> bool:
    """Whether the recorded call may hand an array's memory to compiled code, which would take an
    array of objects for doubles, and may write beyond it."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "qnfast._recording.recording":
            break
        if POINTER_NAMES.intersection(frame.f_code.co_names):
            return True
    return False


def place(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost of those lines that is the user's, and what it calls in SciPy."""
    within = ""
    for frame, line in frames:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in LIBRARIES:
            return f"{within}, in line {line} of {frame.f_code.co_filename}"
        if package == "scipy":
            within = f" within SciPy's {frame.f_code.co_name}"
    return ""
