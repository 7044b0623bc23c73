"""Orders the operations that some results need, and gives them registers."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._recording.derivatives import ancestors
from qnfast._recording.tape import Node


@dataclass
class Program:
    """Plain data, which a `Machine` runs. The registers are the inputs, the constants, and the
    rest."""

    inputs: int
    constants: Array
    size: int
    operations: list[tuple[Any, ...]]  # name, length, result, operands and matrix
    places: Any  # the register of each element of the results


def make_program(inputs: list[Node], results: list[Node]) -> Program:
    needed = ancestors(results, inputs)
    constants = [node for node in needed if node.name == "constant"]
    registers, size = {}, 0
    for node in inputs + constants:
        registers[node], size = size, size + node.size
    order = _in_runs([node for node in needed if node.name != "constant"])
    last_use = {arg: node for node in order for arg in node.args if arg not in registers}
    for node in results:
        last_use.pop(node, None)
    free: dict[int, list[int]] = defaultdict(list)  # by their size
    operations = []

    def release(args: tuple[Node, ...], user: Node) -> None:
        for arg in args:
            if last_use.get(arg) is user:
                free[arg.size].append(registers[arg])
                del last_use[arg]

    for node in order:
        # A result may replace an operand, but not the vector that a matrix is applied to.
        kept = node.args[:1] if node.name == "linear" else ()
        release(tuple([arg for arg in node.args if arg not in kept]) if kept else node.args, node)
        if free[node.size]:
            registers[node] = free[node.size].pop()
        else:
            registers[node], size = size, size + node.size
        release(kept, node)
        operands = [(registers[arg], arg.size > 1) for arg in node.args]
        operations.append((node.name, node.length, registers[node], operands, node.detail))
    places = [np.arange(registers[node], registers[node] + node.size) for node in results]
    values = np.concatenate([(), *(node.detail for node in constants)])
    count = sum([node.size for node in inputs])
    return Program(count, values, size, operations, np.concatenate(places).astype(np.intp))


def _in_runs(nodes: list[Node]) -> list[Node]:
    """Elementwise operations of one length come together, as the machine takes them in tiles."""
    stages: dict[Node, int] = {}
    for node in nodes:
        stages[node] = max([stages.get(arg, 0) + _ends_run(arg, node) for arg in node.args])
    return sorted(nodes, key=lambda node: (stages[node], node.name == "dot", node.length))


def _ends_run(arg: Node, node: Node) -> bool:
    is_made = bool(arg.args)
    return is_made and (
        arg.name == "dot" or node.name in ("dot", "linear") or arg.size != node.size
    )
