"""Trims asv's pages, makes them work without the web, and serves them."""

from __future__ import annotations

import json
import re
import subprocess
import sys
import tarfile
import webbrowser
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

BUNDLING_VERSION = "0.5.1"  # of asv: its sdist holds what later ones load from the web
BUNDLED = {  # by the name in the link
    "jquery-3.3.1.min.js": "jquery-3.3.1.min.js",
    "jquery.flot.min.js": "jquery.flot-0.8.3.min.js",
    "jquery.flot.time.min.js": "jquery.flot-0.8.3.time.min.js",
    "jquery.flot.selection.min.js": "jquery.flot-0.8.3.selection.min.js",
    "jquery.flot.categories.min.js": "jquery.flot-0.8.3.categories.min.js",
    "jquery.flot.orderBars.js": "jquery.flot.orderBars.js",
    "stupidtable.min.js": "stupidtable.js",
    "md5.min.js": "md5.js",
    "bootstrap.min.js": "bootstrap-3.1.0.min.js",
    "bootstrap.min.css": "bootstrap-3.1.0.min.css",
}
LINK = re.compile(r'"https://[^"]*/([^"/]+)" integrity="[^"]*" crossorigin="anonymous"')


def omit_unmeasured(results: Path) -> None:
    """They would fill the front page with blank tiles. Each run lists them all again."""
    if not (listing := results / "benchmarks.json").exists():
        return
    kept = {"version"}
    for path in results.glob("*/*.json"):
        kept.update(json.loads(path.read_text("utf-8")).get("results", ()))
    listed = json.loads(listing.read_text("utf-8"))
    listing.write_text(json.dumps({name: listed[name] for name in listed if name in kept}), "utf-8")


def bundle_scripts(html: Path, downloads: Path) -> None:
    sdist = downloads / f"asv-{BUNDLING_VERSION}.tar.gz"
    if not sdist.exists():
        pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", "asv"]
        subprocess.run([*pip, "-d", downloads, f"asv=={BUNDLING_VERSION}"], check=True)
    page = (html / "index.html").read_text("utf-8")
    if unknown := set(LINK.findall(page)) - set(BUNDLED):
        sys.exit(f"--offline has no copy of {', '.join(sorted(unknown))}, which this asv loads")
    (html / "vendor").mkdir(exist_ok=True)
    with tarfile.open(sdist) as archive:
        for name, bundled in BUNDLED.items():
            member = archive.extractfile(f"asv-{BUNDLING_VERSION}/asv/www/vendor/{bundled}")
            (html / "vendor" / name).write_bytes(member.read())
    (html / "index.html").write_text(LINK.sub(r'"vendor/\1"', page), "utf-8")


def serve(html: Path) -> None:
    """On loopback alone, which `asv preview` cannot do."""
    handler = partial(SimpleHTTPRequestHandler, directory=html)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, suppress(KeyboardInterrupt):
        url = f"http://127.0.0.1:{server.server_port}/"
        print(f"Serving {url} until Ctrl-C", flush=True)
        webbrowser.open(url)
        server.serve_forever()
