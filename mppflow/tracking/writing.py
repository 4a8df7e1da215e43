"""The three outputs of a sequence, from one pass over its tracks."""

from collections.abc import Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile

import pyarrow as pa

from mppflow.progress import Progress, silent
from mppflow.storage import Location, atomic_file
from mppflow.tables.schema import SCHEMA, joined_tables
from mppflow.tables.writing import write_table
from mppflow.tracking.lines import Lines
from mppflow.tracking.rows import FrameRows, rows_by_frame
from mppflow.tracking.tracking import Tracking


def write_tracks(
    tracking: Tracking,
    output: Location,
    lines: Location | None = None,
    mot: Location | None = None,
    progress: Progress = silent,
) -> tuple[int, int]:
    """Gives the numbers of objects and of tracks."""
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
                    text.write(_mot_lines(rows))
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
            write_table(parts, lines, crs, grid)
    return count, len(tracks)


def table_of(tracking: Tracking) -> pa.Table:
    return joined_tables(rows.table for rows in rows_by_frame(tracking))


def _mot_lines(rows: FrameRows) -> str:
    columns = (rows.table[name].to_pylist() for name in ("frame", "track", "score"))
    return "".join(
        f"{frame + 1},{track},{left:.2f},{top:.2f},{width:.2f},{height:.2f},{score:.4f},-1,-1,-1\n"
        for frame, track, score, (left, top, width, height) in zip(
            *columns, rows.boxes, strict=True
        )
    )
