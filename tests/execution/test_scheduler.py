"""A real `dask scheduler` and two `dask worker`s, with the scene, work and output on S3.

The tests share one cluster and take it apart as they go, so their order matters.
"""

import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from execution.trials import PARTS, on_reaching, request_for, wait_until

import mppflow
from mppflow.errors import RunError, SceneError
from mppflow.execution.cluster import connect
from mppflow.execution.run import Driver
from mppflow.utils.storage import filesystem, read_bytes, write_bytes

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@pytest.fixture(scope="module")
def cluster(s3_endpoint, tmp_path_factory):
    processes = []

    def start(program, *arguments):
        home = tmp_path_factory.mktemp(program)
        command = [sys.executable, "-m", "dask", program, *LOOPBACK, *arguments]
        environment = os.environ | {"TMPDIR": str(home)}
        with open(home / "log", "wb") as log:
            processes.append(subprocess.Popen(command, cwd=home, env=environment, stderr=log))
        return home

    try:
        file = start("scheduler", "--port", "0", "--scheduler-file", "at.json") / "at.json"
        for _ in range(2):
            start("worker", "--scheduler-file", file, "--nthreads", "1", "--no-nanny")
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=600)
        yield SimpleNamespace(address=address, scheduler=processes[0], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def on_s3(cluster, bucket, town):
    write_bytes(f"{bucket}/town.tif", town.read_bytes())
    return request_for(f"{bucket}/town.tif", f"{bucket}/cars.parquet", scheduler=cluster.address)


def table_at(url):
    return pq.read_table(pa.BufferReader(read_bytes(url)))


def keys_in(bucket):
    system, path = filesystem(bucket)
    return [key.removeprefix(f"{path}/") for key in system.find(path)]


def test_the_model_travels_is_loaded_once_and_gives_the_same_table(
    cluster, on_s3, bucket, undisturbed, tmp_path
):
    def loads():
        running = sys.modules.get("mppflow.models.inference")
        caches = (running._predictor, running._int8_predictor) if running else ()
        return sum(cache.cache_info().misses for cache in caches)

    mppflow.load_model().save(tmp_path / "model")
    request = request_for(
        on_s3.scene, on_s3.output, model=str(tmp_path / "model"), scheduler=cluster.address
    )
    request.run(
        Driver(on_reaching("staging", lambda: (tmp_path / "model").rename(tmp_path / "gone")))
    )
    assert table_at(request.output).equals(undisturbed)
    assert keys_in(bucket) == ["cars.parquet", "town.tif"]
    with Client(cluster.address, set_as_default=False) as client:
        assert list(client.run(loads).values()) == [1, 1]


def test_work_or_a_scene_that_the_workers_cannot_see_is_named(cluster, on_s3, bucket):
    private = request_for(on_s3.scene, on_s3.output, work="memory://own", scheduler=cluster.address)
    with pytest.raises(RunError, match="cannot see the work folder memory://own"):
        private.run()
    detection, (system, path) = on_s3.open(), filesystem(on_s3.scene)
    system.rm_file(path)
    with connect(scheduler=cluster.address) as pool, pytest.raises(SceneError, match=r"town\.tif"):
        detection.run(pool)
    assert "cars.parquet" not in keys_in(bucket)


def test_a_run_outlives_a_killed_worker(cluster, on_s3, undisturbed):
    on_s3.run(Driver(on_reaching("chunks", cluster.workers[0].kill)))
    assert cluster.workers[0].wait(60) == -9
    assert table_at(on_s3.output).equals(undisturbed)


def test_a_killed_scheduler_is_named_and_the_rerun_resumes(cluster, on_s3, bucket, undisturbed):
    def kill():
        cluster.scheduler.kill()
        cluster.scheduler.wait()

    with pytest.raises(RunError, match="scheduler was lost"):
        on_s3.run(Driver(on_reaching("seams", kill)))
    assert "cars.parquet" not in keys_in(bucket)
    for worker in cluster.workers:
        worker.kill()
        worker.wait()
    finished = [key for key in keys_in(bucket) if re.search(r"/(chunks|seams)/.*\.npz$", key)]
    assert 8 < len(finished) < PARTS
    assert request_for(on_s3.scene, on_s3.output).run().reused == len(finished)
    assert table_at(on_s3.output).equals(undisturbed)
    assert keys_in(bucket) == ["cars.parquet", "town.tif"]
