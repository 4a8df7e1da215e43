"""Following docs/tutorial.md as a reader would, for its test and for scripts/refresh-docs."""

import io
import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import geopandas
import shapely

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
REVIEWED_DATE, REVIEWED_CELLS = "2024-06-01", 40  # as the page's text says
# What is typed after a prompt, and the output that the page shows for it.
STEP = re.compile(r"^((?:\$|>>>) .*\n)((?:(?!\$ |>>> |```).*\n)*)", re.MULTILINE)
PROGRESS = re.compile(r"^([a-z -]+: \d+/\d+|compiling for .*)\n", re.MULTILINE)


def shown():
    """Return each step of the page, with the output that stands under it."""
    return STEP.findall(PAGE.read_text())


def follow(folder, while_viewing=None):
    """Run every step in a folder, and return each with what it printed."""
    names, steps = {}, []
    with chdir(folder):
        for typed, _ in shown():
            if typed.startswith(">>>"):
                printed = _run_python(typed, names)
            elif typed.startswith("$ mppflow view"):
                printed = _view_and_review(typed, while_viewing)
            else:
                printed = _run_command(typed)
            steps.append((typed, printed))
    return steps


def write(steps):
    """Put the output of `follow` into the page."""
    outputs = iter(printed for _, printed in steps)
    PAGE.write_text(STEP.sub(lambda step: step[1] + next(outputs), PAGE.read_text()))


def _run_python(typed, names):
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(typed.removeprefix(">>> "), PAGE.name, "single"), names)
    return printed.getvalue()


def _start(typed, *more):
    return subprocess.Popen(
        [sys.executable, "-m", *shlex.split(typed)[1:], *more],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=os.environ | {"PREFECT_API_URL": "", "PYTHONUTF8": "1"},
    )


def _run_command(typed):
    with _start(typed) as process:
        printed = process.stdout.read()
    assert process.returncode == 0, typed + printed
    return re.sub(r"in [\d.,]+ s\b", "in … s", PROGRESS.sub("", printed))  # times are the machine's


def _view_and_review(typed, while_viewing):
    with _start(typed, "--no-browser") as server:
        try:
            printed = server.stdout.readline()
            assert printed.startswith("http://127.0.0.1:"), printed
            printed += server.stdout.readline()
            _review(printed.split()[0], while_viewing)
        finally:
            server.terminate()
    return re.sub(r"token=\S+", "token=…", printed)


def _review(address, while_viewing):
    """Answer from the simulation's truth, by the requests that the page makes.

    `while_viewing` is called once, in the second half, when a cell worth a picture is on offer.
    """
    root, token = address.split("?")
    opener = build_opener(ProxyHandler({}))

    def post(action, **body):
        url = f"{root}api/review/{action}?{token}"
        with opener.open(url, json.dumps(body).encode()) as answer:
            return json.load(answer)

    truth = geopandas.read_parquet(f"scenes/{REVIEWED_DATE}.truth.parquet")
    outlines = truth.geometry.to_crs(4326).to_numpy()
    sample = post("sample", start=REVIEWED_DATE, end=REVIEWED_DATE)["sample"]
    for left in reversed(range(REVIEWED_CELLS)):
        offer = post("next", sample=sample)["offer"]
        if while_viewing and left < REVIEWED_CELLS / 2 and (len(offer["objects"]) > 5 or not left):
            while_viewing(address)
            while_viewing = None
        inside = shapely.box(*offer["cell"]).contains(shapely.centroid(outlines))
        objects = [
            {"outline": outline.exterior.coords[:4], "kind": "large" if length > 7 else "car"}
            for outline, length in zip(outlines[inside], truth.length_m[inside], strict=True)
        ]
        post("accept", key=offer["key"], objects=objects)
