from collections.abc import Callable
from functools import partial
from typing import Any

import click

from mppflow.cli.options import shared, stated


@click.command(short_help="Show detections on their scene.")
@click.argument("detections")
@click.option(
    "--scene",
    required=True,
    metavar="SCENE",
    help="The image in which they were found: a path or URL. For tracks, a folder or stack.",
)
@click.option(
    "-o", "--output", required=True, metavar="OUT", help="A .html page or a .png picture."
)
@click.option("--truth", metavar="PATH", help="A label file or data set, to show the errors.")
@shared("gsd", "bands")
@click.option("--min-score", type=float, metavar="S", help="Leave out lower scores [0].")
@click.option(
    "--class",
    "only",
    multiple=True,
    metavar="NAME",
    help="Show only this class, such as large; repeatable.",
)
@shared("iou", "within", "classes", "mot-origin")
def report(detections: str, scene: str, output: str, mot_origin: int | None, **given: Any) -> None:
    """Show DETECTIONS on their scene, as a picture or a page that needs no network.

    With --truth, points match within 2 m unless --within is given.
    """
    from mppflow.cli.run import progress_display
    from mppflow.report.write import ReportOptions, write_report
    from mppflow.tracking.report import is_sequence, write_track_report

    options = ReportOptions.checked(stated(given | {"only": given["only"] or None}))
    write: Callable[..., int] = write_report
    if is_sequence(scene, detections):
        if options.truth:
            raise click.UsageError(
                "--truth is for one image: score tracks with `mppflow evaluate`."
            )
        if options.only:
            raise click.UsageError("--class is for one image: leave it out for tracks.")
        write = partial(write_track_report, **stated({"mot_origin": mot_origin}))
    elif mot_origin is not None:
        raise click.UsageError("--mot-origin is for tracks: give their frames as --scene.")
    with progress_display() as progress:
        count = write(
            detections,
            scene,
            output,
            **options.model_dump(exclude_defaults=True),
            progress=progress,
        )
    click.echo(f"{count:,} object{'s' * (count != 1)} shown in {output}", err=True)
