"""Scoring a chunk's objects, with their final neighbours in view, into a part of the table."""

import numpy as np
import pyarrow as pa
import shapely

from mppflow.models.running import scored_peaks, scored_rows
from mppflow.pipeline.job import Job, Report
from mppflow.pipeline.layout import Chunk
from mppflow.pipeline.seams import Sources, standing_rows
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
    rows = standing_rows(job, job.layout.scored(chunk), sources)
    if job.options.method == "localmax":
        found, threshold = scored_peaks(settings, rows), settings.localmax.threshold
    else:
        found = scored_rows(job.model, rows)
        threshold = settings.threshold
    if job.options.min_score is not None:
        threshold = job.options.min_score
    found = found[job.layout.core(chunk).contains(rows) & (found.score >= threshold)]
    if aoi is not None:
        shapely.prepare(aoi)
        found = found[shapely.intersects_xy(aoi, *found.objects[:, :2].T)]
    report.count = len(found)
    report.lap("scores")

    table = build_table(found, scene, job.model.title, settings.label, settings.shape)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    content = np.frombuffer(sink.getvalue(), np.uint8)
    job.work.write("tables", chunk, table=content, count=np.array(len(found)))
    return report.lap("writing")


def read_part(work: WorkFolder, chunk: Chunk) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(work.read("tables", chunk)["table"])).read_all()
