import time
from typing import Any

import click

from mppflow.cli.options import ADAPTING, shared


@click.command()
@click.argument("frames", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="The suffix picks the format.")
@click.option("--lines", metavar="FILE", help="Also write one line a track, in any table format.")
@click.option("--mot", metavar="FILE", help="Also write MOTChallenge CSV.")
@click.option("--model", default="movers", show_default=True, metavar="NAME|DIR")
@shared("gsd")
@click.option("--fps", type=float, metavar="HZ", help="Frames a second [by their own times].")
@click.option("--max-speed", type=float, metavar="PX", help="The longest step in a frame [25].")
@shared("bands")
@click.option("--min-score", type=float, metavar="S", help="Leave out lower scores [0].")
@click.option("--no-register", is_flag=True, help="The frames are aligned already.")
@click.option("--chunk", type=int, metavar="PX", help="Side of a chunk [up to 768].")
@click.option("--chunk-frames", type=int, metavar="N", help="Frames in a chunk [up to 32].")
@shared("workers", "scheduler", "work", "seed")
@click.option(
    "--learn",
    multiple=True,
    metavar="TRUTH",
    help="Learn weights from these tracks, and write the model to the folder OUT.",
)
@shared(*ADAPTING)
def track(frames: tuple[str, ...], output: str, no_register: bool, **given: Any) -> None:
    """Follow the objects in FRAMES, and write their table with `frame` and `track`.

    FRAMES are images, a folder of them, or one zarr stack. With --learn given several times,
    give as many folders or stacks, in the same order.
    """
    started = time.time()
    from mppflow.cli.progress import progress_display
    from mppflow.tracking.models import TrackOptions
    from mppflow.tracking.request import Request

    given = {name: value for name, value in given.items() if value is not None}
    options = {name: given.pop(name) for name in TrackOptions.model_fields if name in given}
    checked = TrackOptions.checked(options | {"registers": not no_register})
    with progress_display() as progress:
        summary = Request(frames, output, checked, **given).run(progress)
    click.echo(f"{summary}, in {time.time() - started:.1f} s: {output}", err=True)
