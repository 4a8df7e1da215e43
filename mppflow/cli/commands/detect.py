import time
from typing import Any

import click

from mppflow.cli.options import ADAPTING, model_option, shared, stated

EXPORTS = ("footprints", "segments", "terrain", "surface", "cityjson")


@click.command(
    short_help="Find the objects in one scene.", context_settings={"allow_extra_args": True}
)
@click.argument("scene")
@click.option("-o", "--output", required=True, metavar="OUT", help="A file, or FOLDER/ for parts.")
@click.option(
    "--format",
    type=click.Choice(["coco", "yolo-obb"]),
    help="Write labels for a labelling tool instead: OUT is then .json or .txt.",
)
@model_option("vehicles")
@shared("gsd", "bands", "nodata", "date-pattern", "cloud-mask")
@click.option(
    "--aoi", metavar="FILE", help="Find only objects whose centre lies in these polygons."
)
@shared("water", "min-score", "method", "skip/--no-skip", "chunk")
@click.option(
    "--halo",
    type=int,
    metavar="PX",
    help="Overlap of chunks [the least allowed: twice the model's interaction range].",
)
@shared("workers", "scheduler", "work", "device", "sampler", "seed", *ADAPTING)
@click.option(
    "--footprints",
    metavar="FILE",
    help="Buildings: also write footprints, merged where they touch.",
)
@click.option("--segments", metavar="FILE", help="Also write the walls of buildings-segments.")
@click.option("--terrain", metavar="FILE.tif", help="Buildings: also write the bare ground.")
@click.option(
    "--surface",
    metavar="FILE.tif",
    help="Buildings: also write the ground with the modelled roofs.",
)
@click.option("--cityjson", metavar="FILE.json", help="Buildings: also write them as solids.")
@shared("prefect")
@click.option("--timings", is_flag=True, help="Also print the core-seconds of each step.")
def detect(scene: str, output: str, prefect: bool, timings: bool, **given: Any) -> None:
    """Find the objects in SCENE, a raster's path or URL, and write their table.

    OUT ends in .parquet, .gpkg, .fgb, .geojson, .csv or .txt, or in / for a folder of GeoParquet
    files that the workers write. After any failure, the same command does only the missing work.
    It runs as a flow if a Prefect API is configured.
    """
    started = time.time()
    if others := click.get_current_context().args:
        raise click.UsageError(
            f"'{others[0]}' is one argument too many: give one scene, or a folder to "
            "'mppflow ingest'."
        )
    from mppflow.cli.run import has_prefect_api, run_request
    from mppflow.detection.options import DetectOptions
    from mppflow.detection.request import DetectRequest

    given = stated(given)
    options = {name: given.pop(name) for name in DetectOptions.model_fields if name in given}
    exports = {name: given.pop(name) for name in EXPORTS if name in given}
    request = DetectRequest(
        scene, output, options=DetectOptions.checked(options), exports=exports, **given
    )
    summary = run_request(request, "detect", prefect or has_prefect_api(), started)
    for step, seconds in summary.core_seconds.items() if timings else ():
        click.echo(f"{step}: {seconds:.2f} core-seconds", err=True)
    click.echo(summary, err=True)
