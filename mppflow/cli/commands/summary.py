import click

from mppflow.cli.options import shared


@click.command(short_help="Print the count, density and sizes in each area.")
@click.argument("table")
@click.option(
    "--area",
    "--aoi",
    metavar="FILE",
    help="Polygons, a row for each [all the ground that was searched].",
)
@shared("area-name")
@click.option(
    "--min-score",
    type=click.FloatRange(0, 1),
    metavar="S",
    help="Objects that score at least this.",
)
@click.option(
    "--class", "classes", multiple=True, metavar="NAME", help="Objects of this class; repeatable."
)
@click.option(
    "--by",
    multiple=True,
    metavar="date,scene,class",
    help="Split the rows by these too [by date, if there are several].",
)
@click.option(
    "--min-coverage",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    help="Only areas of which this share is known to have been seen clearly.",
)
def summary(
    table: str,
    area: str | None,
    area_name: str | None,
    min_score: float | None,
    classes: tuple[str, ...],
    by: tuple[str, ...],
    min_coverage: float | None,
) -> None:
    """Print the count, density, cover, sizes, headings and coverage of each area, as CSV."""
    from mppflow.tables.summary import summary_by_area
    from mppflow.utils.settings import split_list

    rows = summary_by_area(
        table,
        area,
        min_score or 0,
        area_name=area_name,
        classes=split_list(",".join(classes)),
        by=split_list(",".join(by)),
        min_coverage=min_coverage or 0,
    )
    click.echo(rows.round(4).to_csv(index=False, lineterminator="\n"), nl=False)
