import click


@click.command()
@click.option("-o", "--output", required=True, metavar="SCENE.tif", help="The GeoTIFF to write.")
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
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Each gives another town."
)
def simulate(output: str, size: int, model: str, seed: int) -> None:
    """Write a georeferenced town, and its truth beside it in SCENE.truth.parquet."""
    from mppflow.cli.progress import progress_display
    from mppflow.simulation.scene import simulate_scene, truth_location

    with progress_display() as progress:
        count = simulate_scene(output, size, model, seed, progress)
    click.echo(
        f"{output}: {size} × {size} px, {count:,} {model} in {truth_location(output)}", err=True
    )
