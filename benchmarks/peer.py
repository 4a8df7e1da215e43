"""The peer that users would pick: YOLO26n-obb in ONNX Runtime, on sahi's overlapping tiles.

Only its bare network is timed, with random weights. It is AGPL, so it is no dependency. Install it
into a folder of its own, and export it once:

    pip install --no-deps --target /tmp/yolo ultralytics opencv-python-headless onnx ml_dtypes
    pip install --no-deps --target /tmp/yolo torchvision  # the build that matches torch's
    PYTHONPATH=/tmp/yolo python benchmarks/peer.py /tmp/yolo/peer.onnx
"""

import math
import multiprocessing
import os
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

TILE, OVERLAP = 1024, 0.2
CLASSES = 15  # DOTA's, as its published weights have
TIMED_TILES = 16  # for each core


def export(path: str) -> None:
    with TemporaryDirectory() as settings:
        os.environ.update(YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_CONFIG_DIR=settings)
        import torch
        from ultralytics.nn.tasks import OBBModel

        network = OBBModel("yolo26n-obb.yaml", nc=CLASSES, verbose=False).eval().fuse(verbose=False)
        network.model[-1].export, network.model[-1].format = True, "onnx"
        image = torch.zeros(1, 3, TILE, TILE)
        network(image)
        torch.onnx.export(network, (image,), path, input_names=["image"], dynamo=False)


def seconds_for(path: Path, side: int, cores: int) -> float:
    """Return the time for the tiles of a square scene, by threads or processes if faster."""
    tiles = (math.ceil((side - TILE) / (TILE * (1 - OVERLAP))) + 1) ** 2
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        by_processes = sum(pool.map(partial(_tiles_a_second, path), [1] * cores, 1))
    return tiles / max(by_processes, _tiles_a_second(path, cores))


def _tiles_a_second(path: Path, threads: int) -> float:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import numpy as np
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    # Random weights make subnormal numbers, which would slow it unfairly.
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    feed = {"image": np.random.default_rng(0).random((1, 3, TILE, TILE), np.float32)}
    for _ in range(2):
        session.run(None, feed)
    start = time.perf_counter()
    for _ in range(TIMED_TILES * threads):
        session.run(None, feed)
    return TIMED_TILES * threads / (time.perf_counter() - start)


if __name__ == "__main__":
    export(*sys.argv[1:])
