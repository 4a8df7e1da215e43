import json
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from mppflow.catalog.registry import Registry


def _registry(catalog: str, create: bool = False) -> "Registry":
    from mppflow.catalog.catalog import Catalog

    return Catalog(catalog, create).models


def _announce(name: str) -> None:
    click.echo(f"{name} is now current. 'mppflow ingest --redo' brings earlier scenes up to date.")


@click.group()
def models() -> None:
    """List, add, promote and roll back the models of a catalogue."""


@models.command("list")
@click.argument("catalog")
@click.option("--json", "as_json", is_flag=True, help="Print versions and promotions as JSON.")
def list_versions(catalog: str, as_json: bool) -> None:
    """List the versions, oldest first. A star marks the current one."""
    registry = _registry(catalog)
    current, versions = registry.current(), registry.versions().values()
    if as_json:
        report = {
            "current": current.name if current else None,
            "versions": [
                version.model_dump(mode="json") | {"folder": registry.location(version.name)}
                for version in versions
            ],
            "history": [change.model_dump(mode="json") for change in registry.history()],
        }
        click.echo(json.dumps(report, indent=2))
        return
    width = max((len(version.name) for version in versions), default=0)
    for version in versions:
        line = f"{version.name:{width}}  {version.added:%Y-%m-%d %H:%M} UTC  {version.note}"
        click.echo(f"{'*' if version == current else ' '} {line}".rstrip())


@models.command()
@click.argument("catalog")
@click.argument("model")
@click.option("--note", default="", help="A remark to keep with the version.")
@click.option("--promote", "is_promoted", is_flag=True, help="Also make it the current model.")
def add(catalog: str, model: str, note: str, is_promoted: bool) -> None:
    """Store a copy of MODEL, a built-in name or a folder, and print the name of its version."""
    from mppflow.models.model import load_model

    loaded = load_model(model)
    registry = _registry(catalog, create=True)
    name = registry.add(loaded, note).name
    (registry.promote if is_promoted else registry.start_with)(name)
    click.echo(name)


@models.command()
@click.argument("catalog")
@click.argument("version")
def promote(catalog: str, version: str) -> None:
    """Make VERSION the model of all ingestions that start from now on."""
    _announce(_registry(catalog).promote(version).name)


@models.command()
@click.argument("catalog")
def rollback(catalog: str) -> None:
    """Undo the latest promotion. Repeat it to go further back."""
    _announce(_registry(catalog).roll_back().name)
