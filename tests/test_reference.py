"""docs/reference/, which scripts/make-reference writes from the code."""

import re
import runpy
from pathlib import Path

import pytest
from promises.surface import surface

from mppflow.cli import cli

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "scripts" / "make-reference"))


def sections(name):
    """A page's text under each heading, on one line."""
    parts = re.split(r"^#+ (.+)$", (ROOT / "docs/reference" / name).read_text("utf-8"), flags=re.M)
    return {
        title: " ".join(text.split()) for title, text in zip(parts[1::2], parts[2::2], strict=True)
    }


def test_the_references_are_current(script):
    for path, text in script["pages"]().items():
        assert path.read_text("utf-8") == text, "run .venv/bin/python scripts/make-reference"


def test_every_option_says_what_it_does(script):
    for name, command in script["commands"](cli):
        for option in script["options_of"](command):
            assert re.match(r"[A-Z]", option.help or ""), f"{name} {option.opts[0]}"


def test_every_promised_flag_is_under_its_command():
    commands = sections("commands.md")
    flags = [re.fullmatch(r"\$ mppflow ([a-z ]+) (-[\w-]+)( VALUE)?", line) for line in surface()]
    assert sum(map(bool, flags)) > 200
    for command, flag, _ in (found.groups() for found in flags if found):
        text = commands[command]
        if flag.startswith("--no-") and "(#shared-options)" in text:  # listed by its opposite
            text += commands["Shared options"]
        assert re.search(rf"[` ]{flag}[`, ]", text), f"{command} {flag}"


def test_every_other_promise_is_named():
    text = " ".join([*sections("python.md").values(), sections("commands.md")["view"]])
    kinds = r"mppflow\.|model\.|option of \w+: |term |built-in model |view answers "
    promised = [re.sub(kinds, "", line, count=1) for line in surface() if re.match(kinds, line)]
    words = {word for line in promised for word in re.findall(r"[A-Za-z]\w+", line)}
    assert words - set(re.findall(r"\w+", text)) == {"self"}
