import click


@click.command(short_help="Write a simulated scene and its truth.")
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
    metavar="PX",
    help="Width and height [1024].",
)
@click.option(
    "--model",
    default="vehicles",
    metavar="NAME",
    help="The built-in model whose objects to draw [vehicles].",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Each gives another scene [0]."
)
@click.option("--frames", type=int, metavar="N", help="The number of frames, for movers [30].")
def simulate(output: str, size: int, model: str, seed: int, frames: int | None) -> None:
    """Write a georeferenced scene, and its truth beside it in SCENE.truth.parquet.

    For a model of moving objects, write a folder of frames.
    """
    from mppflow.cli.run import progress_display
    from mppflow.simulation.recipe import SequenceRecipe, recipe_for
    from mppflow.simulation.write import simulate_scene, simulate_sequence, truth_location

    place, made = recipe_for(model), f"{size} × {size} px"
    with progress_display() as progress:
        if isinstance(place, SequenceRecipe):
            frames = 30 if frames is None else frames
            count, truth = simulate_sequence(place, output, size, frames, seed, progress)
            made = f"{frames:,} frames of {made}, {count:,} tracks in {truth}"
        elif frames is None:
            count = simulate_scene(output, size, model, seed, progress)
            made += f", {count:,} {place.label}s in {truth_location(output)}"
        else:
            raise click.UsageError("--frames needs a model of moving objects, such as movers.")
    click.echo(f"{output}: {made}", err=True)
