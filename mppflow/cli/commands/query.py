from typing import Any

import click

from mppflow.cli.options import shared, stated


@click.command(short_help="Take objects, or counts, from a catalogue.")
@click.argument("catalog")
@click.option("-o", "--output", metavar="OUT", help="Where to write; the suffix gives the format.")
@click.option(
    "--bbox",
    metavar="W,S,E,N",
    help="Objects that touch this box, in degrees. West beyond east crosses the antimeridian.",
)
@click.option(
    "--area", "--aoi", metavar="FILE", help="Objects whose centre lies in one of these polygons."
)
@shared("area-name")
@click.option(
    "--start",
    metavar="TIME",
    help="From this year, month, date or time on, such as 2024-05 or 2024-05-17T10:30Z (UTC).",
)
@click.option("--end", metavar="TIME", help="Up to and including this date or time.")
@click.option(
    "--scene",
    "scenes",
    multiple=True,
    metavar="NAME",
    help="A scene's name, id or source, or a pattern of names; repeatable.",
)
@click.option(
    "--model",
    "models",
    multiple=True,
    metavar="NAME",
    help="A model, one version or a pattern; repeatable.",
)
@click.option("--class", "--classes", "classes", metavar="A,B", help="Objects of these classes.")
@click.option("--min-score", type=float, metavar="S", help="Objects that score at least this.")
@click.option(
    "--min-coverage",
    type=float,
    metavar="SHARE",
    help="With --area: only the dates on which this share of an area was seen clearly.",
)
@click.option(
    "--count-by",
    metavar="GROUPS",
    help="Count instead: all, or by area, date, pass, week, month, year, scene, model, class.",
)
@click.option(
    "--estimate",
    is_flag=True,
    help="Add an estimate of the true count from reviewed cells, and its interval.",
)
def query(
    catalog: str, output: str | None, count_by: str | None, estimate: bool, **filters: Any
) -> None:
    """Take objects, or counts of them, from a catalogue.

    Without -o, counts are printed as CSV: by date, and by area if --area is given. Each piece of
    ground counts once a date, from its clearest pass. An -o of .png or .svg plots them over time.
    """
    from mppflow.catalog.catalog import Catalog
    from mppflow.catalog.counts import count_objects, counts_as_csv, printed_columns, write_counts
    from mppflow.catalog.query import Filters, Selection, write_objects
    from mppflow.utils.settings import split_list

    checked, opened = Filters.checked(stated(filters)), Catalog(catalog)
    selection = Selection(opened, checked)
    is_plot = bool(output and output.lower().endswith((".png", ".svg")))
    if output and count_by is None and not (estimate or is_plot):
        click.echo(f"{write_objects(selection, output):,} objects written to {output}", err=True)
        return
    groups = count_by or ("area,date" if checked.area else "date")
    by = [] if groups == "all" else list(dict.fromkeys(split_list(groups, at_spaces=True)))
    counts = count_objects(selection, by)
    if estimate:
        from mppflow.catalog.reviews.estimate import LEAST_CELLS, with_estimates
        from mppflow.catalog.reviews.store import Reviews

        counts = with_estimates(opened, selection, counts, by, Reviews(opened.folder))
        if counts and all(row["estimate"] is None for row in counts):
            selection.warn(
                f"no row has an estimate: it needs {LEAST_CELLS} cells drawn from its area and "
                "period in 'mppflow view'. --count-by area, or all, pools the dates"
            )
    if output and is_plot:
        from mppflow.view.plot import plot_counts

        plot_counts(counts, by, output)
    elif output:
        write_counts(printed_columns(counts, by), by, output)
    else:
        click.echo(counts_as_csv(printed_columns(counts, by), by), nl=False)
