"""Scoring a chunk's objects, with their final neighbours in view, into a part of the table."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import shapely

from mppflow.models.running import scored_peaks, scored_rows
from mppflow.pipeline.job import Job, Report
from mppflow.pipeline.layout import Chunk
from mppflow.pipeline.seams import Sources, standing_rows, standing_with_colours
from mppflow.pipeline.work import WorkFolder
from mppflow.scenes.scene import Scene
from mppflow.tables.building import build_table


def score_chunk(
    job: Job, scene: Scene, aoi: shapely.Geometry | None, task: tuple[Chunk, Sources]
) -> Report:
    (chunk, sources), report, settings = task, Report(), job.model.settings
    if job.work.has("tables", chunk):
        return Report(int(job.work.read("tables", chunk)["count"]), is_reused=True)
    job.work.check_visible()
    core, context = job.layout.core(chunk), job.layout.scored(chunk)
    if job.needs_colours:
        rows, colours = standing_with_colours(job, context, sources)
    else:
        rows, colours = standing_rows(job, context, sources), None
    if job.options.method == "localmax":
        found = scored_peaks(settings, rows[core.contains(rows)])
        threshold = settings.localmax.threshold
    else:
        found, threshold = scored_rows(job.model, rows, colours, core), settings.threshold
    if job.options.min_score is not None:
        threshold = job.options.min_score
    found = found[found.score >= threshold]
    if aoi is not None:
        shapely.prepare(aoi)
        found = found[shapely.intersects_xy(aoi, *found.objects[:, :2].T)]
    parts = {"table": found}
    if job.describe:
        columns, is_line = job.describe(found.objects)
        parts = {"table": replace(found, columns=columns)[~is_line], "lines": found[is_line]}
    report.count = len(parts["table"])
    report.lap("scores")

    kinds = {"table": (settings.label, settings.shape), "lines": ("wall", "segment")}
    tables = {
        kind: _serialised(build_table(part, scene, job.model.title, *kinds[kind]))
        for kind, part in parts.items()
    }
    job.work.write("tables", chunk, count=np.array(report.count), **tables)
    return report.lap("writing")


def _serialised(table: pa.Table) -> np.ndarray:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def read_part(work: WorkFolder, chunk: Chunk, kind: str = "table") -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(work.read("tables", chunk)[kind])).read_all()
