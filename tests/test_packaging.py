import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]


def test_a_wheel_would_hold_every_package():
    listed = SETUPTOOLS["packages"]
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "mppflow").rglob("*.py")}
    assert set(listed) == {"mppflow.flows", *(".".join(folder.parts) for folder in folders)}


def test_a_wheel_would_hold_every_data_file():
    patterns = SETUPTOOLS["package-data"]
    held = {
        path
        for package in patterns
        for pattern in patterns[package]
        for path in ROOT.joinpath(*package.split(".")).glob(pattern)
    }
    files = (path for top in ("mppflow", "flows") for path in (ROOT / top).rglob("[!.]*"))
    assert held == {path for path in files if path.is_file() and path.suffix not in (".py", ".pyc")}
