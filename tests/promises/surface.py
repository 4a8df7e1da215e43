"""The public surface, one promise a line. Run this file to add what is new to surface.txt."""

import importlib
import inspect
from pathlib import Path
from unittest.mock import Mock

import click

import mppflow
import mppflow.terms
from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.catalog.query import Filters
from mppflow.cli import cli
from mppflow.detection.options import DetectOptions
from mppflow.energy.item import FRAME, Item
from mppflow.models.model import Model, built_in_models
from mppflow.models.registry import built_in_terms
from mppflow.tables.schema import SCHEMA
from mppflow.tracking.options import FOR_SCENES_ALONE, TrackOptions
from mppflow.training.relearn.settings import RelearnSettings
from mppflow.view.routes import Site

PROBED = Item._fields[FRAME:]  # what these fields mean is up to each model
SETTINGS = {
    "detect": DetectOptions,
    "ingest": IngestSettings,
    "query": Filters,
    "relearn": RelearnSettings,
    "track": TrackOptions,
}
PINNED = Path(__file__).with_name("surface.txt")


def command_lines(command, path):
    yield path
    for place, argument in enumerate(p for p in command.params if isinstance(p, click.Argument)):
        yield f"{path} argument {place}{' …' * (argument.nargs < 0)}"
    for option in (p for p in command.params if isinstance(p, click.Option)):
        default = option.to_info_dict()["default"]
        for flag in (*option.opts, *option.secondary_opts):
            yield f"{path} {flag}{'' if option.is_flag else ' VALUE'}"
            yield from (f"{path} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
        if default:
            yield f"{path} {option.opts[-1]} defaults to {default}"
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from command_lines(command.get_command(None, name), f"{path} {name}")


def function_lines(function, name):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_placed = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.VAR_POSITIONAL)
        default = parameter.default
        is_plain = default is None or isinstance(default, str | int | float)
        yield f"{name}({f'{place}: ' * is_placed}{parameter.name}{f'={default!r}' * is_plain})"


def flows():
    for name in ("detect", "track", "ingest", "relearn"):
        flow = getattr(importlib.import_module(f"mppflow.flows.{name}"), f"{name}_flow")
        yield f"mppflow.flows.{name}.{name}_flow", flow.fn


def options_of(name):
    """The fields of the settings that a function, or `relearn`'s flow, takes by name."""
    hidden = {"registers", *FOR_SCENES_ALONE} if name == "track" else set()
    fields = SETTINGS[name].model_fields
    return {field: fields[field] for field in fields if field not in hidden}


def python_lines():
    for module in (mppflow, mppflow.terms):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                yield from function_lines(value, title)
            else:
                yield title
                members = getattr(value, "_fields", None) or getattr(value, "__members__", ())
                yield from (f"{title}.{member}" for member in members if member not in PROBED)
    for name in ("with_terms", "save"):
        yield from function_lines(getattr(Model, name), f"model.{name}")
    yield from (f"model.{name}" for name in ("title", "card") if hasattr(Model, name))
    for name, flow in flows():
        yield from function_lines(flow, name)
    for name in SETTINGS:
        yield from (f"option of {name}: {field}" for field in options_of(name))


def stored_lines():
    yield from (f"column {field.name}: {field.type}" for field in SCHEMA)
    yield from (f"built-in model {name}" for name in built_in_models())
    for kind, term in built_in_terms().items():
        yield f"term {kind}"
        yield from (f"term {kind}({name}={value:g})" for name, value in term.defaults.items())


def route_lines():
    for route in Site.routes(Mock()):
        yield from (
            f"view answers {method} {route.path_format}" for method in route.methods - {"HEAD"}
        )


def surface():
    return {*route_lines(), *command_lines(cli, "$ mppflow"), *python_lines(), *stored_lines()}


if __name__ == "__main__":
    promised = set(PINNED.read_text("utf-8").splitlines())
    new = surface() - promised
    PINNED.write_text("".join(f"{line}\n" for line in sorted(promised | new)), "utf-8")
    print(*sorted(new), f"{len(new)} new promises", sep="\n")
