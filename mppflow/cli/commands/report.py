import math
from collections.abc import Callable
from functools import partial

import click

from mppflow.cli.options import shared

POSITIVE = click.FloatRange(0, min_open=True)


@click.command()
@click.argument("detections")
@click.option(
    "--scene",
    required=True,
    help="The image in which they were found: a path or URL. For tracks, a folder or stack.",
)
@click.option("-o", "--output", required=True, help="A .html page or a .png picture.")
@click.option("--truth", metavar="FILE", help="Labels, to show what is right, false and missed.")
@click.option("--gsd", type=POSITIVE, metavar="METRES", help="Pixel size, if not georeferenced.")
@shared("bands")
@click.option("--min-score", type=click.FloatRange(0, 1), default=0, help="Leave out lower scores.")
@click.option(
    "--iou",
    type=click.FloatRange(0, 1, min_open=True),
    help="The overlap with the truth that makes a detection right.  [default: 0.25]",
)
@click.option("--within", type=POSITIVE, metavar="METRES", help="Match by distance instead.")
@click.option("--classes", metavar="A,B", help="The truth's classes to count.")
def report(
    detections: str,
    scene: str,
    output: str,
    truth: str | None,
    gsd: float | None,
    bands: str | None,
    min_score: float,
    iou: float | None,
    within: float | None,
    classes: str | None,
) -> None:
    """Show DETECTIONS on their scene, as a picture or a page that needs no network."""
    if not all(math.isfinite(value or 0) for value in (gsd, min_score, iou, within)):
        raise click.UsageError("--gsd, --min-score, --iou and --within take finite numbers.")
    if not truth and (iou or within or classes):
        raise click.UsageError("--iou, --within and --classes need --truth.")
    if iou and within:
        raise click.UsageError("--iou and --within are two ways to match: give one.")
    try:
        numbers = [int(number) for number in bands.split(",")] if bands else None
    except ValueError as error:
        raise click.UsageError(f"--bands is '{bands}': give numbers, such as 1,2,3.") from error

    from mppflow.cli.progress import progress_display
    from mppflow.report.writing import write_report
    from mppflow.settings import names_in
    from mppflow.tracking.reporting import is_sequence, write_track_report

    write: Callable[..., int] = write_track_report
    if not is_sequence(scene, detections):
        names = names_in(classes or "")
        write = partial(write_report, truth=truth, iou=iou or 0.25, within=within, classes=names)
    elif truth:
        raise click.UsageError("--truth is for one image: score tracks with `mppflow evaluate`.")
    with progress_display() as progress:
        options = {"gsd": gsd, "bands": numbers, "min_score": min_score, "progress": progress}
        count = write(detections, scene, output, **options)
    click.echo(f"{count:,} object{'s' * (count != 1)} shown in {output}", err=True)
