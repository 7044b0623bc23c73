"""Runs the asv suite over the git history, and builds the dashboard in .asv/html."""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path


def asv(*arguments: str) -> int:
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[1], check=False).returncode


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other arguments, such as --quick or --bench, go to `asv run`."
    )
    parser.add_argument("--steps", default="3", help="commits to sample (default: 3)")
    parser.add_argument("--serve", action="store_true", help="then open the dashboard")
    given, rest = parser.parse_known_args()
    failed = asv("machine", "--yes") or asv(
        "run", "ALL", "--steps", given.steps, "--skip-existing-successful", *rest
    )
    if asv("publish"):  # even after a failure, to show what did run
        return 1
    print("To see the dashboard: asv preview --browser")
    return asv("preview", "--browser") if given.serve else failed


if __name__ == "__main__":
    sys.exit(main())
