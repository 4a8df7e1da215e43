import re
import shlex
from pathlib import Path

import click
import pytest

from mppflow.cli import cli
from mppflow.simulation.write import simulate_scene

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("deploy/*.md")]


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_scene("scene.tif", 192)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_the_commands_shown_have_those_options():
    lines = [
        line
        for page in PAGES
        for line in re.findall(r"^mppflow (.*)", "".join(examples(page, "sh")), re.MULTILINE)
    ]
    assert len(lines) > 20
    for line in lines:
        command, words = cli, shlex.split(line.partition(" > ")[0], comments=True)
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), words.pop(0))
        command.make_context(line, words)


def test_the_benchmarks_named_exist():
    names = re.findall(r"`(\w+\.py)\b", (ROOT / "docs" / "benchmarks.md").read_text())
    assert names
    assert [name for name in names if not (ROOT / "benchmarks" / name).exists()] == []
