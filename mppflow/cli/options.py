"""The options that several commands share. A help text ends with the default, in brackets."""

from collections.abc import Callable
from typing import Any

import click

Command = Callable[..., Any]

_SHARED: dict[str, dict[str, Any]] = {
    "gsd": {"type": float, "metavar": "METRES", "help": "Pixel size of images without a CRS."},
    "bands": {
        "metavar": "1,2,3",
        "help": "Red, green and blue, or one band, counted from 1 [by the file's tags].",
    },
    "water": {
        "metavar": "FILE",
        "help": "Harbour: polygons of the water [estimated from the image].",
    },
    "nodata": {
        "metavar": "VALUE|none",
        "help": "The value of fill pixels; none guesses none [the file's tag, and a guess].",
    },
    "date-pattern": {
        "metavar": "%d%m%Y|none",
        "help": "How the file's name gives its date [by its tags, else an unambiguous name].",
    },
    "cloud-mask": {
        "metavar": "FILE|test|none",
        "help": "Take cloud from a mask, or test the pixels [a mask beside the image, else test].",
    },
    "min-score": {
        "type": float,
        "metavar": "S",
        "help": "The lowest score to keep; 0 keeps all [the model's threshold].",
    },
    "method": {
        "type": click.Choice(["mpp", "localmax"]),
        "help": "The point process, or just the peaks without duplicates [mpp].",
    },
    "chunk": {
        "type": int,
        "metavar": "PX",
        "help": "A chunk's side on the model's grid; memory grows with its square [up to 2048].",
    },
    "workers": {
        "type": click.IntRange(0),
        "metavar": "N",
        "help": "Local worker processes; 0 works in this one [one a core].",
    },
    "scheduler": {"metavar": "ADDRESS", "help": "A dask scheduler, in place of local workers."},
    "work": {
        "metavar": "DIR",
        "help": "For checkpoints; every worker must reach it [a hidden folder beside OUT].",
    },
    "device": {
        "type": click.Choice(["auto", "cpu", "cuda"]),
        "help": "Where to compute [auto: a GPU if one works].",
    },
    "sampler": {
        "type": click.Choice(["auto", "compiled", "cuda", "torch"]),
        "help": "What anneals the chunks [auto: cuda where it proves faster, else compiled].",
    },
    "skip/--no-skip": {
        "default": None,
        "help": "Skip ground that looks empty, with its low-confidence detections [skip].",
    },
    "seed": {"type": int, "metavar": "N", "help": "Seed of the random numbers [0]."},
    "prefect": {
        "is_flag": True,
        "help": "Run as a Prefect flow, on a temporary server if need be.",
    },
    "signer": {"metavar": "MODULE:FUNCTION", "help": "Turns an image's URL into a signed one."},
    "iou": {
        "type": float,
        "metavar": "SHARE",
        "help": "The least intersection over union of a hit with its truth [0.25].",
    },
    "within": {
        "type": float,
        "metavar": "METRES",
        "help": "Match centres within this distance, instead of by overlap.",
    },
    "classes": {
        "metavar": "A,B",
        "help": "The truth's classes to find [those that mean the detections' label].",
    },
    "area-name": {"metavar": "COLUMN", "help": "The column that names the areas [name, or id]."},
    "mot-origin": {
        "type": click.IntRange(0, 1),
        "metavar": "0|1",
        "help": "Where MOTChallenge pixels start; 0 in files of mppflow 0.4 [1].",
    },
    "diameter": {
        "metavar": "3-7",
        "help": "The objects' diameters in metres, for a model without a network [the model's].",
    },
    "width": {"metavar": "2-10", "help": "The objects' widths, as for --diameter."},
    "length": {"metavar": "5-40", "help": "The objects' lengths, as for --diameter."},
    "set": {
        "multiple": True,
        "metavar": "NAME=VALUE",
        "help": "Override a setting of the model's model.toml; repeatable.",
    },
}
ADAPTING = ("diameter", "width", "length", "set")


def shared(*names: str) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for name in reversed(names):
            command = click.option(f"--{name}", **_SHARED[name])(command)
        return command

    return add


def model_option(default: str) -> Callable[[Command], Command]:
    text = f"A built-in model's name, or a model's folder [{default}]."
    return click.option("--model", default=default, metavar="NAME|DIR", help=text)


def stated(values: dict[str, Any]) -> dict[str, Any]:
    """The options that the user gave. The library has the defaults, and checks them all."""
    return {name: value for name, value in values.items() if value is not None}


METHODS = ("auto", "pseudolikelihood", "contrastive", "margin", "linear")

_OPTIONS = (
    click.option("--method", type=click.Choice(METHODS), help="How to fit the energy [auto]."),
    shared("gsd", "bands"),
    click.option("--classes", metavar="A,B", help="Classes to learn [those that mean the label]."),
    click.option(
        "--label", help="What tables call the objects [as --model, or as the classes say]."
    ),
    click.option(
        "--within",
        type=float,
        metavar="METRES",
        help="A hit lies this near its label [by overlap, or 4 px for points].",
    ),
    click.option(
        "--heavy-noise/--no-heavy-noise",
        default=None,
        help="Also fit to very noisy copies of the images [yes].",
    ),
    click.option("--name", help="The new model's name [its folder's]."),
    click.option(
        "--version", help="The new model's version [1, or the next of a --model of that name]."
    ),
    click.option("--credit", metavar="FILE", help="The data's credit and licence, for the card."),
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
    from mppflow.cli.run import progress_display
    from mppflow.training.card import figures_in
    from mppflow.training.request import TrainingRequest

    request = TrainingRequest.checked(stated(given))
    with progress_display() as progress:
        model = request.run(progress)
    click.echo(f"{request.output}: {model.title}\n{figures_in(model.card)}", err=True)
