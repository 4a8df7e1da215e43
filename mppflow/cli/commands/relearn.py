from typing import Any

import click

from mppflow.cli.options import shared, stated


@click.command(short_help="Refit a catalogue's model, and promote it if it is better.")
@click.argument("data", required=False)
@click.option("--catalog", required=True, metavar="DIR", help="A folder or an s3:// prefix.")
@click.option(
    "--network-steps", type=int, metavar="N", help="Also fine-tune the network for N steps [0]."
)
@click.option("--method", metavar="NAME", help="How to fit the energy, as for learn [auto].")
@click.option(
    "--margin", type=float, metavar="GAIN", help="The least gain in AP or F1 that promotes [0.01]."
)
@click.option(
    "--confidence",
    type=float,
    metavar="P",
    help="The bootstrap confidence that the gain needs [0.95].",
)
@click.option(
    "--min-ap", type=float, metavar="AP", help="Never promote a model with a lower AP [0.3]."
)
@click.option(
    "--min-retention",
    type=float,
    metavar="SHARE",
    help="The share of high-scoring objects in the catalogue's other imagery that must "
    "still be found, and the factor by which its count may fall or rise; 0 skips both [0.9].",
)
@click.option(
    "--area", "--aoi", metavar="FILE", help="The polygons in which an export was corrected."
)
@shared("signer", "gsd", "bands")
@click.option("--classes", metavar="A,B", help="Classes to learn [those that mean the label].")
@shared("device", "seed")
@click.option("--force", is_flag=True, help="Relearn even if no labels are new.")
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON.")
def relearn(data: str | None, as_json: bool, **given: Any) -> None:
    """Refit a catalogue's model to its reviewed cells and, if given, to DATA.

    DATA is a folder of images and labels, or a corrected export of query. The result is promoted
    only if it beats the current model, beyond chance, on labels that neither has learned from.
    The exit status is 0 either way.
    """
    from mppflow.cli.run import progress_display
    from mppflow.training.relearn.run import relearn as relearn_model

    with progress_display() as progress:
        verdict = relearn_model(data, progress=progress, **stated(given))
    if as_json:
        click.echo(verdict.model_dump_json(indent=2))
    else:
        click.echo(verdict.in_full())
