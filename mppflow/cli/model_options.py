"""The options that adapt a model, which mean the same in every command."""

from collections.abc import Callable
from typing import Any

import click

_OPTIONS = (
    click.option("--diameter", metavar="3-7", help="In metres, for a model without a network."),
    click.option("--width", metavar="2-10", help="Likewise."),
    click.option("--length", metavar="5-40", help="Likewise."),
    click.option("--set", multiple=True, metavar="NAME=VALUE", help="A setting of the model."),
)


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
