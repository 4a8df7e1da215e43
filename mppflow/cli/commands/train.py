from typing import Any

import click

from mppflow.cli.options import fit_and_report, fitting_options

STEPS, FINE_TUNING_STEPS = 2000, 500
SHAPES = ("rectangle", "ellipse", "disc", "point")


@click.command(short_help="Train a model on labelled images.")
@click.argument("data")
@click.option("-o", "--output", required=True, metavar="MODEL", help="The folder to write.")
@click.option("--model", metavar="NAME|DIR", help="Fine-tune this model [start afresh].")
@click.option(
    "--steps",
    type=click.IntRange(1),
    metavar="N",
    help=f"Training steps of the network [{STEPS}; {FINE_TUNING_STEPS} with --model].",
)
@click.option(
    "--resolution",
    type=float,
    metavar="METRES",
    help="The model's pixel size [as --model, or 0.5].",
)
@click.option(
    "--sizes",
    metavar="1.5-16x3-48",
    help="The ranges of widths and lengths, in pixels [as --model, or the labels'].",
)
@click.option(
    "--shape",
    type=click.Choice(SHAPES),
    help="The objects' shape [as --model, or as the labels are].",
)
@click.option(
    "--near-infrared/--no-near-infrared",
    default=None,
    help="Read near-infrared, red and green where a scene has them [no].",
)
@click.option(
    "--keep-classes/--merge-classes",
    default=None,
    help="Tell the labels' classes apart [as --model, or no].",
)
@click.option(
    "--local-normalisation/--no-local-normalisation",
    default=None,
    help="Remove haze and exposure from the network's input [as --model, or yes].",
)
@click.option("--simulated", type=int, metavar="N", help="Mix in N simulated blocks of vehicles.")
@click.option(
    "--unlabelled",
    metavar="FOLDER",
    help="Also self-train on these images, which need no labels. Those in a subfolder "
    "without-CLASS are known to hold none of that class.",
)
@click.option(
    "--paste", is_flag=True, default=None, help="Paste labelled objects onto other ground."
)
@fitting_options
def train(steps: int | None, **given: Any) -> None:
    """Train a network on DATA, a folder of images and labels, then fit the energy.

    Labels are oriented boxes, upright boxes (which teach headings too) or points. Folders train/
    and val/ are used if DATA has them; otherwise it is split by scene. After a failure, the same
    command resumes.
    """
    fit_and_report(given | {"steps": steps or (FINE_TUNING_STEPS if given["model"] else STEPS)})
