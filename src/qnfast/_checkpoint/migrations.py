"""Brings the content of an older checkpoint to the newest version."""

from __future__ import annotations

from typing import Any

Content = dict[str, Any]


def _from_version_1(content: Content) -> Content:
    """Version 1 mixed the durable state with that of its heuristics, which is dropped."""
    old = content["state"]
    progress, control, history = old["progress"], old["control"], old["history"]
    best = {"x": history["point"][0], "g": history["point"][1], "f": history["best"]["f"]}
    state = {
        **{name: old[name] for name in ("x", "g", "typical", "nfev", "nsafeguard")},
        **{name: old[name] for name in ("diagonal", "metric")},
        **{name: progress[name] for name in ("f", "first_f", "nit", "nskip", "nreset")},
        "started": control["phase"] != 0,
        "reason": control["reason"],
        "guessed": control["guessed"],
        "awaited": old["trial"],
        "best": None if history["best"]["is_current"] else best,
        "falling": False,
        "culprit": old["probe"]["first"],
    }
    return content | {"state": state, "exact": None}


STEPS = [_from_version_1]  # the k-th takes version k + 1 to the next


def bring_up_to_date(version: int, content: Content) -> Content:
    if version > len(STEPS) + 1:
        raise ValueError(f"a solver of format version {version} needs a newer qnfast")
    for step in STEPS[version - 1 :]:
        content = step(content)
    return content
