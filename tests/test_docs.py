"""The manual's code, the docstrings' examples and the example programs all run."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import qnfast as qn

ROOT = Path(__file__).parents[1]
SAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}
PUBLIC = [
    getattr(module, name)
    for module in (qn, qn.updates, qn.line_searches, qn.problems)
    for name in module.__all__
    if name != "__version__"
]


def needs(source):
    optional = "numba|statsmodels|sklearn|pandas|torch|jax"
    for package in re.findall(rf"^(?:import|from) ({optional})", source, re.M):
        pytest.importorskip(package)


@pytest.mark.parametrize("page", SAMPLES)
def test_samples(page, tmp_path, monkeypatch):
    """A page's samples share a namespace, and must leave a solve that succeeded in `result`."""
    source, names = "\n".join(SAMPLES[page]), {"__name__": "sample"}
    needs(source)
    monkeypatch.chdir(tmp_path)
    exec(compile(source, page, "exec"), names)
    assert names["result"].success


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples(path, capsys):
    """Each ends by asserting its result against a known one."""
    needs(path.read_text(encoding="utf-8"))
    runpy.run_path(str(path))
    assert capsys.readouterr().out


def test_public_names_are_documented():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for item in PUBLIC:
        assert item.__name__.rpartition(".")[2] in manual
        example = doctest.DocTestParser().get_doctest(
            inspect.getdoc(item), {}, item.__name__, "", 0
        )
        assert example.docstring and doctest.DocTestRunner().run(example).failed == 0
    stopping = (ROOT / "docs" / "stopping.md").read_text(encoding="utf-8")
    assert all(f"`{reason.name}`" in stopping for reason in qn.Reason)
