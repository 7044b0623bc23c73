"""The manual, the docstrings and the examples run, show what they print, and leave nothing out."""

import doctest
import inspect
import math
import re
import runpy
import typing
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import qnfast as qn
from qnfast._problems import keywords, options

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: text
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```py" in (text := page.read_text(encoding="utf-8"))
}
MODULES = [qn, qn.updates, qn.line_searches, qn.problems]
MODULES += [import_module(f"qnfast.{name}") for name in ("torch", "jax") if find_spec(name)]
PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in MODULES
    for name in module.__all__
    if callable(item := getattr(module, name))
}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
POINT = re.compile(r"^ *x: .*", re.MULTILINE)


def are_close(want, got, tolerance):
    return all(
        math.isclose(float(a), float(b), rel_tol=tolerance, abs_tol=1e-4)
        for a, b in zip(NUMBER.findall(want), NUMBER.findall(got))
    )


class ButForRounding(doctest.OutputChecker):
    """A whole result shows counts, tiny gradients and a rough matrix, which vary with the CPU."""

    def check_output(self, want, got, flags):
        if "".join(NUMBER.sub("#", want).split()) != "".join(NUMBER.sub("#", got).split()):
            return super().check_output(want, got, flags)
        if "nfev" not in want:
            return are_close(want, got, 0.01)
        points = (" ".join(POINT.findall(text)) for text in (want, got))
        return are_close(want, got, 0.5) and are_close(*points, 0.01)


def needs(source):
    optional = "numba|statsmodels|sklearn|pandas|torch|jax|matplotlib|dask|xarray"
    for package in re.findall(rf"(?:import|from) ({optional})", source):
        pytest.importorskip(package)


def run_session(text, names):
    session = doctest.DocTestParser().get_doctest(text, names, "session", "", 0)
    assert doctest.DocTestRunner(ButForRounding()).run(session, clear_globs=False).failed == 0
    return session.globs


@pytest.mark.parametrize("page", PAGES)
def test_samples(page, tmp_path, monkeypatch):
    """A page's samples share a namespace. One that shows no output must leave a success."""
    blocks, names = re.findall(r"```(pycon|python)\n(.*?)```", PAGES[page], re.DOTALL), {}
    needs("".join(source for _, source in blocks))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for kind, source in blocks:
        if kind == "pycon":
            names = run_session(source, names | {"__name__": "sample"})
        else:
            exec(compile(source, page, "exec"), names)
            assert names["result"].success


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples(path, capsys):
    """Each ends by asserting its result against a known one."""
    needs(path.read_text(encoding="utf-8"))
    runpy.run_path(str(path))
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_the_whole_reference(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert ">>>" in text and "docs/" not in text
    if inspect.isfunction(item) or "Parameters\n" in text:
        explained = re.findall(
            r"\w+", " ".join(re.findall(r"^(\S.*?)(?: : .*)?\n    \S", text, re.M))
        )
        assert set(inspect.signature(item).parameters) <= set(explained)
    needs(text)
    run_session(text, {})


@pytest.mark.parametrize(
    ("function", "typed", "checked"),
    [
        (qn.minimize, keywords.MinimizeKeywords, options.Options),
        (qn.root, keywords.RootKeywords, options.RootOptions),
        (qn.least_squares, keywords.FitKeywords, options.FitOptions),
    ],
)
def test_each_keyword_is_typed_and_explained(function, typed, checked):
    assert typing.get_type_hints(function)["keywords"] == typing.Unpack[typed]
    arguments = inspect.signature(function).parameters.keys()
    assert typed.__optional_keys__ == checked.CHECKS.keys() - arguments
    assert typed.__optional_keys__ <= set(re.findall(r"\w+", function.__doc__))


def test_each_reason_is_explained():
    manual = PAGES["troubleshooting.md"]
    assert all(f"`{r.name}`" in manual and f"`{r.name}`" in qn.Reason.__doc__ for r in qn.Reason)
