from typing import Any

import click

from mppflow.cli.options import (
    ADAPTING,
    fit_and_report,
    fitting_options,
    model_option,
    shared,
    stated,
)


@click.command(short_help="Fit a model's energy, scores and thresholds.")
@click.argument("data")
@click.option("-o", "--output", required=True, metavar="MODEL", help="The folder to write.")
@model_option("vehicles")
@fitting_options
@shared(*ADAPTING)
def learn(**given: Any) -> None:
    """Fit a model's energy, scores and thresholds to DATA, a folder of images and labels.

    The network stays as it is. Folders train/ and val/ are used if DATA has them; otherwise it is
    split by scene.

    The model harbour needs no labels. DATA is then an image or a folder of them, and the weight
    of alignment is learned by stochastic EM, on the busiest megapixel.
    """
    from mppflow.cli.run import progress_display
    from mppflow.detection.options import DetectOptions
    from mppflow.errors import SettingsError
    from mppflow.models.model import load_model
    from mppflow.training.request import UnlabelledRequest

    adapting = {name: value for name in ADAPTING if (value := given.pop(name))}
    base = load_model(given["model"])
    if base.settings.evidence is None:
        for name in adapting:
            raise SettingsError(f"--{name} is for models without a network: leave it out")
        fit_and_report(given)
        return
    request = UnlabelledRequest.checked(stated(given))
    with progress_display() as progress:
        model, account = request.learn(DetectOptions.checked(adapting).applied_to(base), progress)
    click.echo(f"{request.output}: {model.title}\n{account}", err=True)
