import click


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="SCENE.tif",
    help="The GeoTIFF to write; for movers, a folder.",
)
@click.option(
    "--size",
    type=click.IntRange(1),
    default=1024,
    show_default=True,
    metavar="PX",
    help="Width and height.",
)
@click.option(
    "--model", default="vehicles", show_default=True, metavar="NAME", help="Whose objects to draw."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Each gives another scene."
)
@click.option("--frames", type=int, metavar="N", help="With --model movers.  [default: 30]")
def simulate(output: str, size: int, model: str, seed: int, frames: int | None) -> None:
    """Write a georeferenced scene, and its truth beside it in SCENE.truth.parquet.

    With --model movers, write a folder of frames in which its traffic moves.
    """
    if frames is not None and model != "movers":
        raise click.UsageError("--frames needs --model movers.")

    from mppflow.cli.progress import progress_display
    from mppflow.simulation.place import place_for
    from mppflow.simulation.scene import simulate_scene, truth_location

    if model == "movers":
        from mppflow.simulation.traffic import simulate_traffic

        frames = 30 if frames is None else frames
        with progress_display() as progress:
            count, truth = simulate_traffic(output, size, frames, seed, progress)
        made = f"{frames:,} frames of {size} × {size} px"
        click.echo(f"{output}: {made}, {count:,} tracks in {truth}", err=True)
        return
    with progress_display() as progress:
        count = simulate_scene(output, size, model, seed, progress)
    objects = f"{count:,} {place_for(model).label}s"
    click.echo(f"{output}: {size} × {size} px, {objects} in {truth_location(output)}", err=True)
