"""Tracked objects as rows of the table, frame by frame."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mppflow.models.settings import CONSTANT
from mppflow.shapes.objects import COLUMNS, rings, shifted
from mppflow.shapes.scored import Scored
from mppflow.tables.building import build_table
from mppflow.tables.schema import SCHEMA
from mppflow.tracking.footage import moved
from mppflow.tracking.stitching import FRAME, SHARES, Stretch
from mppflow.tracking.tracking import Tracking

POINT_BOX = 6.0  # pixels: MOTChallenge has boxes only


class FrameRows(NamedTuple):
    table: pa.Table
    boxes: np.ndarray  # left, top, width and height, in the frame's own pixels
    places: np.ndarray  # on the first frame's grid


def rows_by_frame(tracking: Tracking) -> Iterator[FrameRows]:
    model, frames, grid = tracking.model, tracking.frames, tracking.frames.first.grid
    settings = model.settings
    for stretch in tracking.stretches():
        scored = _scored(tracking, stretch)
        scored = scored[scored.score >= tracking.least_score]
        for frame in np.unique(scored.columns["frame"]).astype(int):
            found = scored[scored.columns["frame"] == frame]
            steady = shifted(found.objects, *-tracking.steady.origin)
            drifted = moved(tracking.steady.motions[frame], steady[:, :2])
            own, places = grid.to_source(drifted), found.objects[:, :2]
            if grid.crs is None:  # then the table's geometry is in the frame's own pixels
                found = replace(found, objects=np.hstack([drifted, found.objects[:, 2:]]))
            outline = rings(np.nan_to_num(steady), settings.shape).reshape(-1, 2)
            outline = grid.to_source(moved(tracking.steady.motions[frame], outline))
            size = np.ptp(outline.reshape(len(own), -1, 2), axis=1)
            size = np.full_like(size, POINT_BOX) if settings.shape == "point" else size
            table = build_table(found, frames[frame], model.title, settings.label, settings.shape)
            unknown = {} if frames.has_scale else {"length_m": None, "width_m": None}
            table = with_columns(table, col=own[:, 0], row=own[:, 1], **unknown)
            yield FrameRows(table, np.hstack([own - size / 2, size]), places)


def with_columns(table: pa.Table, **columns: object) -> pa.Table:
    for name, values in columns.items():
        kind = SCHEMA.field(name).type
        column = pa.nulls(len(table), kind) if values is None else pa.array(values, kind)
        table = table.set_column(SCHEMA.get_field_index(name), SCHEMA.field(name), column)
    return table


def _scored(tracking: Tracking, stretch: Stretch) -> Scored:
    settings, terms = tracking.model.settings, tracking.model.energy.terms
    objects = shifted(stretch.found[:, :COLUMNS], *tracking.steady.origin)
    shares = np.column_stack([stretch.found[:, SHARES:], stretch.support])
    names = (CONSTANT, *(entry.name for entry in terms), "track")
    is_data = (False, *(entry.term.is_data for entry in terms), False)
    columns = {"track": stretch.track, "frame": stretch.found[:, FRAME]}
    if tracking.frames.has_scale and tracking.frames.seconds is not None:
        columns["speed_mps"] = _speeds(tracking, objects, stretch.span, tracking.frames.seconds)
    score = settings.calibration.probability(shares.sum(axis=1))
    return Scored(objects, score, shares, names, is_data, columns)


def _speeds(
    tracking: Tracking, objects: np.ndarray, span: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    dx, dy = (span[:, 1, :2] - span[:, 0, :2]).T
    steps = np.column_stack([objects[:, :2], 0 * dx, np.hypot(dx, dy), np.arctan2(dy, dx)])
    taken = np.diff(seconds[span[..., 2].astype(int)])[:, 0]
    return tracking.frames.first.grid.on_ground(steps)[0] / np.where(taken > 0, taken, np.nan)
