from typing import Any

import click

from mppflow.cli.options import ADAPTING, shared, stated


@click.command(short_help="Add new and changed scenes to a catalogue.")
@click.argument("source")
@click.option("--catalog", required=True, metavar="DIR", help="A folder or an s3:// prefix.")
@click.option(
    "--model",
    metavar="NAME|DIR",
    help="A version in the catalogue, a built-in model or a folder "
    "[the catalogue's current model, or vehicles].",
)
@click.option(
    "--redo",
    is_flag=True,
    help="Also redo scenes that another model, other options or an older release did.",
)
@click.option(
    "--settle", type=float, metavar="SECONDS", help="How long a new file must stay unchanged [2]."
)
@shared("workers", "scheduler")
@click.option("--collections", metavar="A,B", help="STAC: only these collections.")
@click.option("--bbox", metavar="W,S,E,N", help="STAC: only items that touch this box.")
@click.option("--start", metavar="TIME", help="STAC: from this date or time on (UTC).")
@click.option("--end", metavar="TIME", help="STAC: up to and including this date or time.")
@click.option(
    "--assets", metavar="KEY|R,G,B", help="STAC: one asset, or one a band; each may be a pattern."
)
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="STAC: the wait for each request [30]."
)
@shared("signer", "bands", "nodata", "date-pattern")
@click.option(
    "--cloud-mask",
    metavar="test|none",
    help="Test the pixels for cloud, or look for none [each scene's own mask, else test].",
)
@shared("water", "min-score", "method", "skip/--no-skip")
@shared("chunk", "device", "sampler", "seed", *ADAPTING)
def ingest(source: str, catalog: str, **options: Any) -> None:
    """Add the new and changed scenes of SOURCE to a catalogue.

    SOURCE is a folder, a pattern in quotes, an s3:// prefix, STAC files (.json) or the address
    of a STAC API. A bad scene is recorded while the rest go on, and the exit status is then 1.
    """
    from mppflow.catalog.ingest.outcomes import Outcome
    from mppflow.catalog.ingest.run import ingest as ingest_source
    from mppflow.cli.run import progress_display
    from mppflow.detection.options import DetectOptions

    given = stated(options)
    detect = {name: given.pop(name) for name in DetectOptions.model_fields if name in given}
    outcomes: list[Outcome] = []
    given |= {"detect": detect, "on_outcome": outcomes.append}
    try:
        with progress_display() as progress:
            summary = ingest_source(source, catalog, progress=progress, **given)
    except (KeyboardInterrupt, SystemExit):  # a plain kill raises the second
        kept = [outcome.objects for outcome in outcomes if outcome.state in ("added", "replaced")]
        click.echo(
            f"Stopped. The catalogue keeps the {len(kept):,} scenes that this run finished, with "
            f"{sum(kept):,} objects, and the finished chunks of a large one: run it again for "
            "the rest.",
            err=True,
        )
        raise
    click.echo(summary)
    for line in summary.notes:
        click.echo(line, err=True)
    for line in summary.failures:
        click.echo(f"Failed: {line}", err=True)
    if summary.failures:
        raise SystemExit(1)
