import dataclasses
import json
import math
from typing import TYPE_CHECKING, Any, cast

import click

from mppflow.cli.options import shared, stated

if TYPE_CHECKING:
    from mppflow.evaluation.detections import EvaluateOptions, Matches, Metrics
    from mppflow.evaluation.files import Pair
    from mppflow.evaluation.tracks import TrackMetrics
    from mppflow.tables.layer import Layer
    from mppflow.utils.storage import Location


@click.command(short_help="Score detections against the truth.")
@click.argument("detections")
@click.argument("truth")
@shared("iou", "within", "classes")
@click.option(
    "--class",
    "only",
    multiple=True,
    metavar="NAME",
    help="Score only this class, such as large, against the truths of its kind; repeatable.",
)
@click.option("--by", type=click.Choice(["class"]), help="Also give the figures of each class.")
@click.option(
    "--min-score",
    type=float,
    metavar="S",
    help="The least score that precision, recall, F1 and the count use; AP uses all [0].",
)
@click.option("--gsd", type=float, metavar="METRES", help="Pixel size, for --within on pixels.")
@click.option(
    "--min-speed",
    type=float,
    metavar="PX",
    help="For tracks: truths that move less than this in a frame count neither way.",
)
@click.option(
    "--mot-origin",
    type=click.Choice(["0", "1", "0,1", "1,0"]),
    help="Where MOTChallenge pixels start, in both files or in each; 0 for mppflow 0.4's [1].",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def evaluate(
    detections: str,
    truth: str,
    as_json: bool,
    only: tuple[str, ...],
    by: str | None,
    mot_origin: str | None,
    **given: Any,
) -> None:
    """Score DETECTIONS against TRUTH: two files, or folders whose files are named alike.

    If either holds points, give --within.

    Two files of tracks, as tables or MOTChallenge CSV, give MOTA, IDF1 and identity switches.
    Their centres match within 5 px, unless --iou or --within is given.
    """
    from mppflow.evaluation.detections import EvaluateOptions
    from mppflow.evaluation.sequences import (
        USUAL_WITHIN,
        compare_tracks,
        read_found_tracks,
        read_truth,
    )
    from mppflow.utils.settings import split_list

    options = EvaluateOptions.checked(stated(given))
    origins = [int(origin) for origin in (mot_origin or "1").split(",")]
    true = read_truth(truth, origins[-1])
    if (found := read_found_tracks(detections, true, origins[0])) is not None:
        if only or by:
            raise click.UsageError("Tracks are not scored by class: leave out --class and --by.")
        figures = compare_tracks(found, cast("Layer", true), **options.model_dump())
        iou, within = options.iou, options.within
        how = _rule(iou, within) if iou or within else f"within {USUAL_WITHIN:g} px"
        rule = options.model_dump(exclude={"classes", "gsd"})
        click.echo(json.dumps(_plain(figures) | rule) if as_json else _track_summary(figures, how))
    elif options.min_speed or mot_origin:
        flag = "--min-speed" if options.min_speed else "--mot-origin"
        raise click.UsageError(f"{flag} needs two files of tracks, with `frame` and `track`.")
    else:
        _evaluate_objects(detections, true, options, split_list(",".join(only)), bool(by), as_json)


def _evaluate_objects(
    detections: str,
    truth: "Layer | Location",
    options: "EvaluateOptions",
    only: list[str],
    by_class: bool,
    as_json: bool,
) -> None:
    from mppflow.evaluation.classes import ClassMap
    from mppflow.evaluation.detections import USUAL_IOU, summarise
    from mppflow.evaluation.files import (
        check_gsd,
        check_slants,
        check_some_match,
        match_pair,
        read_pairs,
    )

    iou, within, min_score = options.iou or USUAL_IOU, options.within, options.min_score

    def match(pairs: "list[Pair]") -> "list[Matches]":
        return [match_pair(*pair, iou, within, options.gsd) for pair in pairs]

    pairs = read_pairs(detections, truth, options.classes)
    check_gsd(options.gsd, within, (layer for pair in pairs for layer in pair))
    matches, classes = match(pairs), {}
    if not within:
        check_slants(pairs, iou)
    check_some_match(matches)
    metrics = summarise(matches, min_score)
    if only or by_class:
        class_map = ClassMap(pairs)
        names = class_map.named(only) if only else class_map.names
        if only:
            metrics = summarise(match(class_map.only(names)), min_score)
        for name in names if by_class else ():
            classes[name] = _plain(summarise(match(class_map.only([name])), min_score))
            classes[name]["misclassified"] = class_map.misclassified(name, matches, min_score)
    if as_json:
        rule = {"iou": None if within else iou, "within": within, "min_score": min_score}
        click.echo(json.dumps(_plain(metrics) | rule | ({"by_class": classes} if by_class else {})))
    else:
        click.echo(_summary(metrics, _rule(iou, within)) + _class_table(classes) * by_class)


def _rule(iou: float | None, within: float | None) -> str:
    return f"within {within:g} m" if within else f"at IoU {iou:g}"


def _plain(metrics: "Metrics | TrackMetrics") -> dict[str, Any]:
    """Return the figures as JSON can hold them."""
    return {k: None if math.isnan(v) else v for k, v in dataclasses.asdict(metrics).items()}


def _shown(value: float, form: str = ".3f") -> str:
    return "undefined" if math.isnan(value) else format(value, form)


def _track_summary(metrics: "TrackMetrics", rule: str) -> str:
    lines = {
        "frames": f"{metrics.frames:,}",
        "truths": f"{metrics.truths:,}",
        "found": f"{metrics.found:,}",
        "hits": f"{metrics.hits:,} {rule}",
        "precision": _shown(metrics.precision),
        "recall": _shown(metrics.recall),
        "MOTA": _shown(metrics.mota),
        "IDF1": _shown(metrics.idf1),
        "switches": _shown(metrics.switches, ","),
        "tracks": _shown(metrics.tracks, ","),
        "true tracks": _shown(metrics.true_tracks, ","),
        "mostly tracked": _shown(metrics.mostly_tracked, ","),
        "mostly lost": _shown(metrics.mostly_lost, ","),
    }
    return "\n".join(f"{name:<16}{value}" for name, value in lines.items())


def _summary(metrics: "Metrics", rule: str) -> str:
    lines = {
        "scenes": f"{metrics.scenes:,}",
        "truths": f"{metrics.truths:,}",
        "found": f"{metrics.found:,}",
        "hits": f"{metrics.hits:,} {rule}",
        "AP": _shown(metrics.ap),
        "precision": _shown(metrics.precision),
        "recall": _shown(metrics.recall),
        "F1": _shown(metrics.f1),
        "best F1": f"{metrics.best_f1:.3f} at score >= {metrics.best_threshold:.3f}",
        "count error": _shown(metrics.count_error, ".1%"),
    }
    return "\n".join(f"{name:<13}{value}" for name, value in lines.items())


def _class_table(classes: dict[str, dict[str, Any]]) -> str:
    counts, shares = (
        ("truths", "found", "hits", "misclassified"),
        ("AP", "precision", "recall", "F1"),
    )
    rows = [["class", *counts, *shares]]
    for name, figures in classes.items():
        values = (figures[share.lower()] for share in shares)
        shown = (_shown(math.nan if value is None else value) for value in values)
        rows.append([name, *(f"{figures[count]:,}" for count in counts), *shown])
    first, *widths = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
    lines = (row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths)) for row in rows)
    return "\n\n" + "\n".join(lines)
