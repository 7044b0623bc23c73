"""Adds derivatives to a tape: a gradient in reverse mode, and Jacobians in forward mode.

The derivatives of a node are products of a factor that all its elements share, and a vector. So
slopes that are the same at all points cost nothing for each point.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from qnfast._recording.rules import SLOPES
from qnfast._recording.tape import Node, Tape

Product = tuple[Node, Node]


def ancestors(results: Iterable[Node], sources: Iterable[Node] = ()) -> list[Node]:
    """The results and all that they need after the sources, in the order of their making."""
    seen, waiting, found = set(sources), list(results), []
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            found.append(node)
            waiting += node.args
    return sorted(found, key=lambda node: node.index)


def _chain(a: Node, b: Node) -> Node:
    """a b, where 0 times anything is 0: a branch that is not taken may have no derivative."""
    return a * b if a.number or b.number else a("chain", b)


def _times(product: Product, slope: list[Node]) -> Product:
    shared, vector = product
    for factor in slope:
        if factor.size == 1:
            shared = _chain(shared, factor)
        else:
            vector = _chain(vector, factor)
    return shared, vector


def _whole(tape: Tape, node: Node) -> Product:
    return (node, tape.number(1)) if node.size == 1 else (tape.number(1), node)


def _value(tape: Tape, product: Product | None) -> Node:
    return tape.zero if product is None else _chain(*product)


def _sum(first: Product | None, second: Product) -> Product:
    if first is None:
        return second
    if first[1] is second[1]:
        return first[0] + second[0], first[1]
    return _whole(first[0].tape, _chain(*first) + _chain(*second))


def _slopes(node: Node) -> Iterator[tuple[Node, list[Node]]]:
    """Each operand that varies, with the factors of the derivative by it."""
    for arg, rule in zip(node.args, SLOPES.get(node.name, ())):
        if arg.varies and rule is not None:
            slope = rule(node, *node.args)
            factors = slope if isinstance(slope, tuple) else (slope,)
            yield arg, [f if type(f) is Node else node.tape.number(f) for f in factors]


def gradient(result: Node, variables: list[Node]) -> list[Node]:
    tape = result.tape
    adjoints = {result: _whole(tape, tape.number(1))}
    for node in reversed(ancestors([result])):
        if not node.varies or (adjoint := adjoints.get(node)) is None:
            continue
        parts: Iterable[tuple[Node, list[Node]]] = _slopes(node)
        if node.name == "linear":
            (a, b), (rows, columns, weights) = node.args, node.detail
            parts = [(b, [])] if b.varies else []
            if a.varies:
                so_far = _value(tape, adjoints.get(a))
                total = tape.linear((columns, rows, weights), _chain(*adjoint), so_far, a.size)
                adjoints[a] = _whole(tape, total)
        elif node.name == "dot":  # which a call makes only for a sum
            parts = [(node.args[0], [])]
        for arg, slope in parts:
            if arg.size == node.length:
                part = _times(adjoint, slope)
            else:  # it was broadcast. The last vector among the factors joins the sum
                *others, last = sorted([tape.number(1), *slope], key=lambda factor: factor.size)
                shared, vector = _times(adjoint, others)
                total = tape.emit("dot", vector, last, length=node.length)
                part = _whole(tape, _chain(shared, total))
            adjoints[arg] = _sum(adjoints.get(arg), part)
    return [tape.spread(_value(tape, adjoints.get(x)), x.size) for x in variables]


def tangents(result: Node, seeds: list[tuple[Node, Node]]) -> list[Node]:
    """The derivative for each pair of a variable and its direction."""
    tape = result.tape
    known = {x: {k: _whole(tape, direction)} for k, (x, direction) in enumerate(seeds)}
    for node in ancestors([result], known):
        if not node.varies:
            continue
        own = known[node] = {}
        if node.name == "linear":
            a, b = node.args
            own.update(known.get(b, ()))
            for k, tangent in known.get(a, {}).items():
                so_far = _value(tape, own.get(k))
                own[k] = _whole(tape, tape.linear(node.detail, _chain(*tangent), so_far, node.size))
        elif node.name == "dot":
            for k, (shared, vector) in known[node.args[0]].items():
                total = tape.emit("dot", vector, 1, length=node.length)
                own[k] = _whole(tape, _chain(shared, total))
        for arg, slope in _slopes(node):
            for k, tangent in known[arg].items():
                own[k] = _sum(own.get(k), _times(tangent, slope))
    found = known.get(result, {})
    return [tape.spread(_value(tape, found.get(k)), result.size) for k in range(len(seeds))]
