import dataclasses
import json
import math
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from mppflow.evaluation.metrics import Metrics

POSITIVE = click.FloatRange(0, min_open=True)


@click.command()
@click.argument("detections")
@click.argument("truth")
@click.option(
    "--iou",
    type=click.FloatRange(0, 1, min_open=True),
    help="Least overlap of a hit with its truth.  [default: 0.25]",
)
@click.option(
    "--within", type=POSITIVE, metavar="METRES", help="Match centres by distance: for points."
)
@click.option(
    "--classes",
    metavar="A,B",
    help="Classes of the truth to find.  [default: those that mean the detections' label]",
)
@click.option(
    "--min-score",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="Least score that precision, recall, F1 and the count use. AP uses every detection.",
)
@click.option(
    "--gsd", type=POSITIVE, metavar="METRES", help="Pixel size for --within, if no file records it."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def evaluate(
    detections: str,
    truth: str,
    iou: float | None,
    within: float | None,
    classes: str | None,
    min_score: float,
    gsd: float | None,
    as_json: bool,
) -> None:
    """Score DETECTIONS against TRUTH: two files, or folders whose files are named alike."""
    if iou is not None and within is not None:
        raise click.UsageError("--iou and --within are two ways to match: give one.")
    if not all(math.isfinite(value or 0) for value in (iou, within, min_score, gsd)):
        raise click.UsageError("--iou, --within, --min-score and --gsd take finite numbers.")

    from mppflow.evaluation.files import match_files
    from mppflow.evaluation.metrics import summarise

    iou = iou or 0.25
    names = [name.strip() for name in (classes or "").split(",") if name.strip()]
    matches = match_files(detections, truth, iou=iou, within=within, classes=names, gsd=gsd)
    metrics = summarise(matches, min_score)
    if as_json:
        rule = {"iou": None if within else iou, "within": within, "min_score": min_score}
        figures = dataclasses.asdict(metrics).items()
        click.echo(json.dumps({k: None if math.isnan(v) else v for k, v in figures} | rule))
    else:
        click.echo(_summary(metrics, f"within {within:g} m" if within else f"at IoU {iou:g}"))


def _summary(metrics: "Metrics", rule: str) -> str:
    def shown(value: float, form: str = ".3f") -> str:
        return "undefined" if math.isnan(value) else format(value, form)

    lines = {
        "scenes": f"{metrics.scenes:,}",
        "truths": f"{metrics.truths:,}",
        "found": f"{metrics.found:,}",
        "hits": f"{metrics.hits:,} {rule}",
        "AP": shown(metrics.ap),
        "precision": shown(metrics.precision),
        "recall": shown(metrics.recall),
        "F1": shown(metrics.f1),
        "best F1": f"{metrics.best_f1:.3f} at score >= {metrics.best_threshold:.3f}",
        "count error": shown(metrics.count_error, ".1%"),
    }
    return "\n".join(f"{name:<13}{value}" for name, value in lines.items())
