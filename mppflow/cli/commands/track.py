import time
from typing import Any

import click

from mppflow.cli.options import ADAPTING, model_option, shared, stated


@click.command(short_help="Follow moving objects through frames.")
@click.argument("frames", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="The suffix picks the format.")
@click.option("--lines", metavar="FILE", help="Also write one line a track, in any table format.")
@click.option("--mot", metavar="FILE", help="Also write MOTChallenge CSV.")
@shared("mot-origin")
@model_option("movers")
@shared("gsd")
@click.option("--fps", type=float, metavar="HZ", help="Frames a second [by their own times].")
@click.option(
    "--max-speed",
    type=float,
    metavar="PX",
    help="The longest step between frames; less is faster [25 px of the model's grid].",
)
@shared("bands", "nodata")
@click.option(
    "--min-score",
    type=float,
    metavar="S",
    help="Leave out lower scores, which may open gaps in tracks [0].",
)
@click.option("--no-register", is_flag=True, help="The frames are aligned already.")
@click.option(
    "--chunk", type=int, metavar="PX", help="A chunk's side on the model's grid [up to 768]."
)
@click.option("--chunk-frames", type=int, metavar="N", help="Frames in a chunk [up to 32].")
@shared("workers", "scheduler", "work", "seed")
@click.option(
    "--learn",
    multiple=True,
    metavar="TRUTH",
    help="Learn weights from these tracks, and write the model to the folder OUT.",
)
@shared(*ADAPTING, "prefect")
def track(frames: tuple[str, ...], learn: tuple[str, ...], prefect: bool, **given: Any) -> None:
    """Follow the objects in FRAMES, and write their table with `frame` and `track`.

    FRAMES are images, a folder of them, one zarr stack, or one video (with the extra `video`).
    With --learn given several times, give as many folders, stacks or videos, in the same order.
    """
    started = time.time()
    if learn and (given["lines"] or given["mot"] or prefect):
        raise click.UsageError("--learn writes a model: leave out --lines, --mot and --prefect.")
    if given["mot_origin"] is not None and not (learn or given["mot"]):
        raise click.UsageError("--mot-origin is for the file of --mot or --learn: give one.")

    from mppflow.cli.run import progress_display, run_request
    from mppflow.tracking.options import TrackOptions
    from mppflow.tracking.request import TrackRequest

    given["registers"] = not given.pop("no_register")
    given = stated(given)
    options = {name: given.pop(name) for name in TrackOptions.model_fields if name in given}
    given["options"] = TrackOptions.checked(options)
    if learn:
        from mppflow.execution.run import Driver
        from mppflow.tracking.training.fit import LearnRequest

        with progress_display() as progress:
            account = LearnRequest(frames, truths=learn, **given).run(Driver(progress, started))
        click.echo(account, err=True)
    else:
        click.echo(run_request(TrackRequest(frames, **given), "track", prefect, started), err=True)
