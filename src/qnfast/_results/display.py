"""Results as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

WIDTH = 88
QUIET_WHEN_ZERO = ("nskip", "nsafeguard", "nreset")


def _describe(value: Any, width: int) -> str:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, str):
        return textwrap.fill(value, width)
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, np.ndarray):
        if value.ndim > 1 and value.size > 16:
            return f"<{'x'.join(map(str, value.shape))} array>"
        return np.array2string(value, width, precision=6, threshold=16, edgeitems=3)
    return str(value)


def _summarized(name: str, value: Any) -> Any:
    """The fields that grow with the run are only named."""
    if name == "trace" and isinstance(value, dict):
        return f"<columns {', '.join(map(str, value))}>"
    if isinstance(value, list) and name not in ("x", "jac"):
        return f"<{len(value)} items>"
    return value


def _rows(fields: Mapping[str, Any], width: int) -> list[tuple[str, str]]:
    return [
        (str(name), _describe(_summarized(name, value), width))
        for name, value in fields.items()
        if name not in QUIET_WHEN_ZERO or np.any(value)
    ]


def as_text(fields: Mapping[str, Any]) -> str:
    margin = max((len(str(name)) for name in fields), default=0)
    lines = [
        f"{name:>{margin}}: " + text.replace("\n", "\n" + " " * (margin + 2))
        for name, text in _rows(fields, WIDTH - margin - 2)
    ]
    return "\n".join(lines) or "Result()"


def as_html(fields: Mapping[str, Any]) -> str:
    from html import escape

    rows = "".join(
        f'<tr><th style="text-align:right;vertical-align:top">{escape(name)}</th>'
        '<td style="text-align:left;white-space:pre;font-family:monospace">'
        f"{escape(text)}</td></tr>"
        for name, text in _rows(fields, WIDTH)
    )
    return f"<table>{rows}</table>"
