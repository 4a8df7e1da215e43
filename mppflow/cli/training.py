"""What `train` and `learn` share."""

from collections.abc import Callable
from typing import Any

import click

from mppflow.cli.options import shared, stated

METHODS = ("auto", "pseudolikelihood", "contrastive", "margin", "linear")

_OPTIONS = (
    click.option("--method", type=click.Choice(METHODS), help="How to fit the energy [auto]."),
    shared("gsd", "bands"),
    click.option("--classes", metavar="A,B", help="Classes to learn [those that mean the label]."),
    click.option("--label", help="What the objects are [as --model, or as the classes say]."),
    click.option("--within", type=float, metavar="METRES", help="Match labels by distance."),
    click.option(
        "--heavy-noise/--no-heavy-noise", default=None, help="Prepare for very noisy images [yes]."
    ),
    click.option("--name", help="The new model's name [its folder's]."),
    click.option("--version", help="Its version [1, or the next of a --model of that name]."),
    click.option("--credit", metavar="FILE", help="The data's credit and terms, for the card."),
    click.option(
        "--megapixels", type=float, metavar="N", help="The most imagery to fit the energy on [60]."
    ),
    shared("seed", "device"),
)


def fitting_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def fit_and_report(given: dict[str, Any]) -> None:
    from mppflow.cli.progress import progress_display
    from mppflow.training.card import figures_in
    from mppflow.training.request import TrainingRequest

    request = TrainingRequest.checked(stated(given))
    with progress_display() as progress:
        model = request.run(progress)
    click.echo(f"{request.output}: {model.title}\n{figures_in(model.card)}", err=True)
