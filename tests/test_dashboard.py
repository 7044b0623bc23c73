"""The dashboard's choice of commits, and what it does to asv's pages."""

import io
import json
import shutil
import subprocess
import tarfile

import pytest

from asv_bench import dashboard, pages


def test_commits_differ_in_their_source(tmp_path, monkeypatch):
    def git(*arguments):
        identity = ["-c", "user.name=qnfast", "-c", "user.email=", "-c", "commit.gpgsign=false"]
        subprocess.run(["git", *identity, *arguments], cwd=tmp_path, check=True)

    monkeypatch.setattr(dashboard, "ROOT", tmp_path)
    git("init", "-q")
    (tmp_path / "src").mkdir()
    for source in "abbbcc":
        (tmp_path / "src" / "code").write_text(source, "utf-8")
        git("add", ".")
        git("commit", "-q", "--allow-empty", "-m", source)
    for count, sources in [(1, "c"), (2, "ca"), (3, "cba"), (9, "cba")]:
        commits = dashboard.spread_commits(count)
        assert dashboard.git("show", "-s", "--format=%s", *commits) == list(sources)
    with pytest.raises(SystemExit, match="no commit that HEAD~0 lacks"):
        dashboard.compare(tmp_path, "HEAD~0", [])


def test_every_link_to_the_web_is_replaced(tmp_path):
    asv = pytest.importorskip("asv")
    shutil.copy(f"{asv.__path__[0]}/www/index.html", tmp_path)
    folder = f"asv-{pages.BUNDLING_VERSION}"
    with tarfile.open(tmp_path / f"{folder}.tar.gz", "w:gz") as sdist:
        for name in pages.BUNDLED.values():
            sdist.addfile(tarfile.TarInfo(f"{folder}/asv/www/vendor/{name}"), io.BytesIO())
    pages.bundle_scripts(tmp_path, tmp_path)
    head = (tmp_path / "index.html").read_text("utf-8").partition("</head>")[0]
    assert "https://" not in head and "integrity" not in head
    assert head.count('"vendor/') == len(list(tmp_path.glob("vendor/*"))) == 10


def test_only_measured_benchmarks_are_listed(tmp_path):
    (tmp_path / "machine").mkdir()
    (tmp_path / "machine" / "machine.json").write_text("{}", "utf-8")
    (tmp_path / "machine" / "commit.json").write_text('{"results": {"run": []}}', "utf-8")
    (listing := tmp_path / "benchmarks.json").write_text(
        '{"run": {}, "not": {}, "version": 2}', "utf-8"
    )
    pages.omit_unmeasured(tmp_path)
    assert json.loads(listing.read_text("utf-8")) == {"run": {}, "version": 2}
