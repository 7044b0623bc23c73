"""Runs the asv suite on several commits and builds its dashboard, or compares two commits."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from pathlib import Path

from asv_bench import pages

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "ec40206"
HEADLINE = (
    r"^(trigonometric\.(AgainstSciPy|Solve|LargeSolve)|counts\.Large\w+"
    r"|(large|fits|plain_batches|sparse_constraints)\.\w+)\."
)
FACTOR = "1.25"  # a smaller change is within the noise of a shared machine


def git(*arguments: str) -> list[str]:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8")
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)}: {done.stderr.strip()}")
    return done.stdout.split()


def spread_commits(count: int) -> list[str]:
    """From the newest back to the first release, each with a src/ of its own. They lie closer near
    the newest, so that a new benchmark has more than one point."""
    commits = git("rev-list", "--first-parent", "HEAD")
    oldest = next((k for k, name in enumerate(commits) if name.startswith(FIRST_RELEASE)), None)
    commits = commits if oldest is None else commits[: oldest + 1]
    by_source: dict[str, str] = {}
    for commit, tree in zip(commits, git("rev-parse", *(f"{name}:src" for name in commits))):
        by_source.setdefault(tree, commit)
    distinct = list(by_source.values())
    count = min(count, len(distinct))
    spare = len(distinct) - count
    return [distinct[k + round(spare * (k / max(count - 1, 1)) ** 3)] for k in range(count)]


def configure(folder: Path) -> Path:
    """Writes asv.conf.json with its results and pages in that folder, and returns the copy."""
    settings = json.loads((ROOT / "asv.conf.json").read_text("utf-8"))
    settings |= {name: str(ROOT / settings[name]) for name in ("repo", "benchmark_dir", "env_dir")}
    settings |= {"results_dir": str(folder / "results"), "html_dir": str(folder / "html")}
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "asv.conf.json").write_text(json.dumps(settings, indent=4), "utf-8")
    return path


def asv(config: Path, command: str, *arguments: str, quiet: bool = False) -> int:
    line = [sys.executable, "-m", "asv", command, "--config", str(config), *arguments]
    done = subprocess.run(line, cwd=ROOT, capture_output=quiet, encoding="utf-8")
    if quiet and done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
    return done.returncode


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other arguments go to asv.", allow_abbrev=False
    )
    add, which = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--steps", type=int, default=4, help="commits to sample (default: 4)")
    which("--bench", "-b", action="append", metavar="REGEX", help="the benchmarks to run")
    which(
        "--full",
        action="store_true",
        help="all of them, not just the trigonometric solves, fits, batches and sparse constraints",
    )
    add("--quick", "-q", action="store_true", help="one sample each, kept apart in .asv/quick")
    add("--offline", action="store_true", help="let the pages work without the web")
    add("--serve", action="store_true", help="then open the dashboard")
    add("--compare", nargs="?", const="main", metavar="BASE", help="HEAD against main, or BASE")
    given, rest = parser.parse_known_args()
    if given.steps < 1:
        parser.error(f"--steps must be at least 1, not {given.steps}")
    for pattern in given.bench or ([] if given.full else [HEADLINE]):
        rest += ["--bench", pattern]
    return given, rest + ["--quick"] * given.quick


def compare(config: Path, base: str, arguments: list[str]) -> int:
    (fork,), (head,) = git("merge-base", base, "HEAD"), git("rev-parse", "HEAD")
    if fork == head:
        sys.exit(f"HEAD has no commit that {base} lacks. asv measures only what is committed.")
    return asv(config, "continuous", "--factor", FACTOR, *arguments, fork, head)


def main() -> int:
    given, arguments = parse()
    folder = ROOT / ".asv" / "quick" if given.quick else ROOT / ".asv"
    config = configure(folder)
    if asv(config, "machine", "--yes", quiet=True):  # it would print each question that it answers
        return 1
    if given.compare:
        return compare(config, given.compare, arguments)
    (listing := folder / "commits.txt").write_text("\n".join(spread_commits(given.steps)), "utf-8")
    failed = asv(config, "run", f"HASHFILE:{listing}", "--skip-existing-successful", *arguments)
    pages.omit_unmeasured(folder / "results")
    if asv(config, "publish"):  # even after a failure, to show what did run
        return 1
    if given.offline:
        pages.bundle_scripts(folder / "html", ROOT / ".asv" / "downloads")
    if given.serve:
        pages.serve(folder / "html")
    else:
        print(f"The dashboard is in {folder / 'html'}. Add --serve to open it.")
    return failed


if __name__ == "__main__":
    sys.exit(main())
