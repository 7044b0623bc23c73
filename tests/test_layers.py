"""Imports point down the table of layers in docs/architecture.md, and never in a circle. An
include is held to the same: it declares what it uses, and uses only those included before it."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src" / "qnfast"
IMPORT = re.compile(r"^ *from (qnfast[\w.]*) c?import (\([^)]*\)|.*)", re.MULTILINE)

pytestmark = pytest.mark.skipif(not SOURCE.is_dir(), reason="needs the source tree")


def text_of(path):
    text = path.read_text("utf-8")
    parts = re.findall(r'^include "(.*)"', text, re.MULTILINE)
    return text + "".join(text_of(path.parent / part) for part in parts)


def imports():
    """For each module, the others that it imports. A .pxd, .pyi and .pyx are one module,
    with all that they include."""
    files = [path for path in SOURCE.rglob("*") if path.suffix in (".py", ".pyi", ".pyx", ".pxd")]
    names = [
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
        for path in files
    ]
    graph = {name: set() for name in names}
    for name, path in zip(names, files):
        for source, taken in IMPORT.findall(text_of(path)):
            for item in re.findall(r"(\w+)(?: as \w+)?", taken.split("#")[0]):
                graph[name].add(f"{source}.{item}" if f"{source}.{item}" in graph else source)
        graph[name].discard(name)
    return graph


def layer(module):
    return (module + ".__init__").split(".")[1]


def test_imports_point_down():
    table = (
        (ROOT / "docs" / "architecture.md")
        .read_text("utf-8")
        .split("\n## Layers")[1]
        .split("\n## ")[0]
    )
    rows = re.findall(r"^\| (`[^|]*) \|", table, re.MULTILINE)
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    graph = imports()
    assert set(depth) == set(map(layer, graph))
    upward = [(a, b) for a in graph for b in graph[a] if depth[layer(a)] > depth[layer(b)]]
    assert upward == []


def test_there_is_no_circle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def code_of(path):
    """Without comments and strings."""
    return re.sub(r'(?s:""".*?""")|"[^"\n]*"|#.*', "", path.read_text("utf-8"))


def defined_in(code):
    """The functions, types and constants at the top level."""
    names = re.findall(r"^(?:cdef|cpdef|def) [^=\n]*?(\w+)\(", code, re.MULTILINE)
    names += re.findall(r"^(?:cdef )?(?:class|struct|enum) (\w+)", code, re.MULTILINE)
    names += re.findall(r"^(?:cdef [^(\n]*?)?(\w+) = ", code, re.MULTILINE)
    for members in re.findall(r"^cdef (?:enum|extern).*:\n((?: .*\n)+)", code, re.MULTILINE):
        names += re.findall(r"(?<!= )\b[A-Z][A-Z_]+\b", members)
    return set(names) - {"void"}


def imported_in(code):
    lists = re.findall(r"^(?:from \S+ )?c?import (\([^)]*\)|.*)", code, re.MULTILINE)
    return {name for names in lists for name in re.findall(r"(?:[\w.]+ as )?(\w+)", names)}


def used_in(code):
    """What is called, and what is capitalized: a local variable may share a function's name."""
    code = re.sub(r"^( *(?:cdef|cpdef|def) [^=\n]*?)\w+\(", r"\1(", code, flags=re.MULTILINE)
    return set(re.findall(r"(?<![.\w])([A-Z]\w+|\w+(?=\()|np|cnp|cython|simd(?=\.))\b", code))


def includes_of(module):
    names = re.findall(r'^include "(.*)"', module.read_text("utf-8"), re.MULTILINE)
    return [module.parent / name for name in names]


def undeclared(path, module):
    """What is amiss with one of a module's files."""
    files = [*includes_of(module), module]
    earlier = {file.stem for file in files[: files.index(path)]}
    code = code_of(path)
    foreign = used_in(code) - defined_in(code) - imported_in(code)
    lines = re.findall(r"^# Uses: (.*)", path.read_text("utf-8"), re.MULTILINE)
    declared, used = {name for line in lines for name in line.split(", ")}, set()
    for other in files:
        if names := foreign & imported_in(code_of(other)):
            yield f"does not import {sorted(names)}"
        if names := foreign & defined_in(code_of(other)):
            used.add(other.stem)
            if other.stem not in earlier:
                yield f"uses {sorted(names)} of {other.name}, which comes after it"
    if path != module and declared != used:
        yield f"should say # Uses: {', '.join(sorted(used))}"


@pytest.mark.parametrize(
    "module",
    [path for path in sorted(SOURCE.rglob("*.pyx")) if includes_of(path)],
    ids=lambda path: path.relative_to(SOURCE).as_posix(),
)
def test_includes_declare_what_they_use(module):
    files = [*includes_of(module), module]
    faults = {f"{path.name} {fault}" for path in files for fault in undeclared(path, module)}
    assert not faults, "\n".join(sorted(faults))
