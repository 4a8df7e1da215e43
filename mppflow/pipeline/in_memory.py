"""A whole detection as one task."""

import uuid

import pyarrow as pa

from mppflow.models.model import Model
from mppflow.pipeline.detection import Detection
from mppflow.pipeline.devices import local_gpus
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.workers import InProcess
from mppflow.scenes.scene import Scene


def detect_here(scene: Scene, model: Model, options: DetectOptions) -> pa.Table:
    """A small scene in this process, with no files. The table is the one that a cluster gives."""
    detection = Detection(scene, model, options, f"memory://mppflow-{uuid.uuid4().hex}")
    pool = InProcess(gpus=0 if options.device == "cpu" else local_gpus())
    detection.stage(pool, to_zarr=False)
    try:
        for stage in (detection.anneal, detection.reconcile, detection.score):
            stage(pool)
        return detection.table()
    finally:
        detection.clean_up()
