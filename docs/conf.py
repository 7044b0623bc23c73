"""Sphinx's settings. Equations become MathML, so that the site needs no script and no network."""

from importlib import import_module
from pathlib import Path
from types import ModuleType, SimpleNamespace

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.ext.autodoc.mock import mock

import qnfast

project, release = "qnfast", qnfast.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, templates_path = "code", ["templates"]
autodoc_typehints, numpydoc_show_class_members = "none", False
autodoc_mock_imports = ["torch", "jax"]  # the docs extra has neither
exclude_patterns, smartquotes = ["templates"], False
html_theme, html_title, html_math_renderer = "furo", "qnfast", "mathml"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["static"], ["manual.css"]


def write_math(translator, node):
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def list_public_names(app):
    """Writes the tables of the reference from each module's `__all__`."""
    lines = []
    for name in ("", ".updates", ".line_searches", ".problems", ".torch", ".jax"):
        with mock(autodoc_mock_imports):
            # A mock as its base would hide the signature of QuasiNewton.
            import_module("torch").optim = SimpleNamespace(Optimizer=object)
            module = import_module(f"qnfast{name}")
        title = module.__name__
        lines += [title, "-" * len(title), "", f".. automodule:: {title}", ""]
        lines += [".. autosummary::", "   :toctree:", "   :signatures: none", ""]
        for item in module.__all__:
            if not isinstance(getattr(module, item), str | ModuleType):
                lines.append(f"   {item}")
        lines.append("")
    (folder := Path(app.srcdir, "generated")).mkdir(exist_ok=True)
    (folder / "reference.rst").write_text(
        "\n".join(["Reference", "=========", "", *lines]), "utf-8"
    )


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("config-inited", lambda app, config: list_public_names(app))
