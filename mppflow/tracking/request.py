"""From frames' locations to published tracks: rows, lines and MOTChallenge text, in one pass."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from mppflow.errors import SettingsError
from mppflow.execution.run import Driver, FileRequest
from mppflow.models.settings import CONSTANT
from mppflow.shapes import COLUMNS, Scored, rings, shifted
from mppflow.tables.build import build_table, geometry_columns
from mppflow.tables.formats import suffix_of
from mppflow.tables.schema import SCHEMA, joined_tables
from mppflow.tables.write import check_output, write_table
from mppflow.tracking.linking import CLASS, FRAME, TrackBatch
from mppflow.tracking.model import dynamics_of
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.registration import moved
from mppflow.tracking.run import TrackingRun, open_tracking
from mppflow.utils.failures import redact_url
from mppflow.utils.outputs import check_distinct
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location, atomic_file

POINT_BOX = 6.0  # pixels: MOTChallenge has boxes only


class FrameRows(NamedTuple):
    table: pa.Table
    boxes: np.ndarray  # left, top, width and height, in the frame's own pixels
    places: np.ndarray  # on the first frame's grid


def rows_by_frame(tracking: TrackingRun) -> Iterator[FrameRows]:
    """Yield the table's rows for each frame that has tracked objects."""
    model, frames, grid = tracking.model, tracking.frames, tracking.frames.first.grid
    settings = model.settings
    for batch in tracking.batches():
        scored = _scored(tracking, batch)
        scored = scored[scored.score >= tracking.least_score]
        for frame in np.unique(scored.columns["frame"]).astype(int):
            found = scored[scored.columns["frame"] == frame]
            steady = shifted(found.objects, *-tracking.registration.origin)
            drifted = moved(tracking.registration.motions[frame], steady[:, :2])
            own, places = grid.to_source(drifted), found.objects[:, :2]
            if grid.crs is None:  # then the table's geometry is in the frame's own pixels
                found = replace(found, objects=np.hstack([drifted, found.objects[:, 2:]]))
            outline = rings(np.nan_to_num(steady), settings.shape).reshape(-1, 2)
            outline = grid.to_source(moved(tracking.registration.motions[frame], outline))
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


def _scored(tracking: TrackingRun, batch: TrackBatch) -> Scored:
    settings, terms = tracking.model.settings, tracking.model.energy.terms
    objects = shifted(batch.found[:, :COLUMNS], *tracking.registration.origin)
    shares = batch.shares
    names = (CONSTANT, *(entry.name for entry in terms), "track")
    is_data = (False, *(entry.term.is_data for entry in terms), False)
    columns = {"track": batch.track, "frame": batch.found[:, FRAME]}
    if settings.classes:
        columns["class"] = np.array(settings.classes, object)[batch.found[:, CLASS].astype(int)]
    if tracking.frames.has_scale and tracking.frames.seconds is not None:
        columns["speed_mps"] = _speeds(tracking, objects, batch.span, tracking.frames.seconds)
    score = settings.calibration.probability(shares.sum(axis=1))
    return Scored(objects, score, shares, names, is_data, columns)


def _speeds(
    tracking: TrackingRun, objects: np.ndarray, span: np.ndarray, seconds: np.ndarray
) -> np.ndarray:
    dx, dy = (span[:, 1, :2] - span[:, 0, :2]).T
    steps = np.column_stack([objects[:, :2], 0 * dx, np.hypot(dx, dy), np.arctan2(dy, dx)])
    taken = np.diff(seconds[span[..., 2].astype(int)])[:, 0]
    return tracking.frames.first.grid.on_ground(steps)[0] / np.where(taken > 0, taken, np.nan)


class Lines:
    """Gathers one row a track, with its path for a geometry and the means of its measures."""

    MEANS = ("length_m", "width_m", "score", "speed_mps")
    OF_ONE_FRAME = ("heading_deg", "log_intensity", "data_share", "prior_share", "terms")

    def __init__(self, tracking: TrackingRun) -> None:
        self._grid = tracking.frames.first.grid
        longest_gap = dynamics_of(tracking.model).settings.longest_gap
        # A least score opens gaps of any length.
        self._patience = np.inf if tracking.least_score else longest_gap + 1
        self._open: dict[int, tuple[pa.Table, list[np.ndarray]]] = {}

    def add(self, rows: FrameRows) -> Iterator[pa.Table]:
        """Take in a frame's rows, and yield the lines of the tracks that have ended."""
        table = rows.table
        measures = [table[name].to_numpy() for name in (*self.MEANS, "frame")]
        points = np.column_stack([rows.places, *measures])
        for index, track in enumerate(table["track"].to_pylist()):
            if track not in self._open:
                self._open[track] = table.take([index]), []
            self._open[track][1].append(points[index])
        yield from self.ended(points[0, -1] - self._patience)

    def ended(self, before: float = np.inf) -> Iterator[pa.Table]:
        for track in [key for key, (_, points) in self._open.items() if points[-1][-1] < before]:
            first, points = self._open.pop(track)
            path = np.array(points * (2 if len(points) == 1 else 1))
            line = shapely.linestrings(self._grid.to_crs(path[:, :2])[None])
            means = zip(self.MEANS, path[:, 2:-1].mean(axis=0), strict=True)
            columns = {name: None if np.isnan(mean) else [mean] for name, mean in means}
            columns |= dict.fromkeys(self.OF_ONE_FRAME) | geometry_columns(line)
            yield with_columns(first, **columns)


def write_tracks(
    tracking: TrackingRun,
    output: Location,
    lines: Location | None = None,
    mot: Location | None = None,
    progress: Progress = silent,
    mot_origin: int = 1,
) -> tuple[int, int]:
    """Write the table and any further outputs. Returns the numbers of objects and of tracks."""
    frames, paths, tracks = tracking.frames, Lines(tracking), set[int]()
    crs, grid = frames.first.grid.crs, frames.first.grid if frames.has_scale else None
    with ExitStack() as stack:
        text = mot and stack.enter_context(stack.enter_context(atomic_file(mot)).open("w"))
        spool = stack.enter_context(TemporaryFile())
        ended = pa.ipc.new_stream(spool, SCHEMA)

        def tables() -> Iterator[pa.Table]:
            for rows in rows_by_frame(tracking):
                tracks.update(rows.table["track"].to_pylist())
                if text:
                    text.write(_mot_lines(rows, mot_origin))
                for line in paths.add(rows) if lines else ():
                    ended.write_table(line)
                progress("tracks", rows.table["frame"][0].as_py(), len(frames))
                yield rows.table
            progress("tracks", len(frames), len(frames))

        count = write_table(tables(), output, crs, grid)
        for line in paths.ended():
            ended.write_table(line)
        ended.close()
        if lines:
            spool.seek(0)
            parts = (pa.Table.from_batches([batch]) for batch in pa.ipc.open_stream(spool))
            write_table(parts, lines, crs, grid, shape="segment")
    return count, len(tracks)


def table_of(tracking: TrackingRun) -> pa.Table:
    return joined_tables(rows.table for rows in rows_by_frame(tracking))


def _mot_lines(rows: FrameRows, origin: int) -> str:
    columns = (rows.table[name].to_pylist() for name in ("frame", "track", "score"))
    return "".join(
        f"{frame + 1},{track},{left:.2f},{top:.2f},{width:.2f},{height:.2f},{score:.4f},-1,-1,-1\n"
        for frame, track, score, (left, top, width, height) in zip(
            *columns, rows.boxes + np.array([origin, origin, 0, 0]), strict=True
        )
    )


@dataclass(frozen=True)
class TrackSummary:
    output: str
    label: str
    count: int  # of objects
    tracks: int
    frames: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.tracks:,} track{'s' * (self.tracks != 1)} of {self.count:,} objects "
            f"({self.label}) in {self.frames:,} frames, in {self.seconds:.1f} s: {self.output}"
        )


@dataclass(frozen=True)
class TrackRequest(FileRequest[TrackingRun, TrackSummary]):
    frames: Sequence[str]
    output: str
    model: str
    options: TrackOptions
    lines: str | None = None
    mot: str | None = None
    mot_origin: int = 1  # that file's coordinate of the image's top-left corner

    def open(self) -> TrackingRun:
        outputs = [name for name in (self.output, self.lines, self.mot) if name]
        if self.mot and suffix_of(self.mot) not in (".txt", ".csv"):
            raise SettingsError(
                f"--mot {self.mot} is not the name of a text file: use .txt or .csv"
            )
        if self.lines and suffix_of(self.lines) == ".txt":
            raise SettingsError(f"DOTA text, as {self.lines}, holds no lines: use .gpkg or .csv")
        check_distinct({}, {"the output": self.output, "--lines": self.lines, "--mot": self.mot})
        for output in outputs:
            check_output(output)
        return open_tracking(self.frames, self.model, self.options, self.work_folder)

    def publish(self, run: TrackingRun, driver: Driver) -> TrackSummary:
        with self.publishing(run, self.lines, self.mot):
            count, tracks = write_tracks(
                run, self.output, self.lines, self.mot, driver.progress, self.mot_origin
            )
        label, seconds = run.model.settings.label, time.time() - driver.started
        return TrackSummary(redact_url(self.output), label, count, tracks, len(run.frames), seconds)
