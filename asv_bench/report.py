"""What the reporting commands share: Markdown tables, and a command line of sections."""

from __future__ import annotations

import argparse
import inspect
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"| {header} |\n|" + "---|" * (header.count("|") + 1))
    for row in rows:
        print(re.sub(r"\bnanx?\b", "-", "| " + " | ".join(map(str, row)) + " |"), flush=True)
    print()


def figure(name: str, draw: Callable[[Any], None], size: tuple[float, float]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    page = Figure(figsize=size, layout="constrained")
    draw(page)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        page.savefig(DOCS / name, metadata={"Date": None})


def run_sections(description: str | None, *sections: Callable[[], None]) -> None:
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    names = parser.parse_args().sections or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    for name in names:
        print(f"## {name}\n\n{inspect.getdoc(by_name[name])}\n")
        by_name[name]()
