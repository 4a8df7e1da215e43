import click


@click.command(short_help="Print the count, density and sizes in each area.")
@click.argument("table")
@click.option("--area", "--aoi", metavar="FILE", help="Polygons, one row each [what was searched].")
@click.option("--min-score", type=click.FloatRange(0, 1), help="Objects that score at least this.")
def summary(table: str, area: str | None, min_score: float | None) -> None:
    """Print the count, density, cover, sizes and headings in each area, as CSV."""
    from mppflow.tables.summary import summary_by_area

    rows = summary_by_area(table, area, min_score or 0).round(4)
    click.echo(rows.to_csv(index=False, lineterminator="\n"), nl=False)
