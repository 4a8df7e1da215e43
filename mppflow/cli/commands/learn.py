from typing import Any

import click

from mppflow.cli.training import fit_and_report, fitting_options


@click.command()
@click.argument("data")
@click.option("-o", "--output", required=True, metavar="MODEL", help="The folder to write.")
@click.option("--model", default="vehicles", show_default=True, metavar="NAME|DIR")
@fitting_options
def learn(**given: Any) -> None:
    """Fit a model's energy, scores and thresholds to DATA, a folder of images and labels.

    The network stays as it is. Folders train/ and val/ are used if DATA has them; otherwise it is
    split by scene.
    """
    fit_and_report(given)
