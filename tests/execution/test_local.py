"""The cluster that the command starts for itself."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pyarrow.parquet as pq
import pytest
import rasterio.shutil
from execution.trials import CHUNK, on_reaching, request_for, wait_until

from mppflow.errors import RunError
from mppflow.execution.cluster import connect
from mppflow.execution.run import Driver

SIGNALS = {signal.SIGINT: 1, signal.SIGTERM: 143, signal.SIGKILL: -9}  # and the exit status


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listeners():
    sockets = psutil.Process().net_connections()
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_workers_are_private_quiet_replaced_and_stopped(town, undisturbed, tmp_path, capfd):
    request, me = request_for(town, tmp_path / "cars.parquet", workers=2), psutil.Process()
    children, ports, environment = set(me.children()), listeners(), dict(os.environ)
    workers, addresses = set(), set()

    def kill_one():
        workers.update(set(me.children()) - children)
        addresses.update(listeners() - ports)
        addresses.update(socket.laddr for worker in workers for socket in worker.net_connections())
        min(workers, key=lambda worker: worker.pid).kill()
        workers.update(wait_until(lambda: set(me.children()) - children - workers, 60))

    request.run(Driver(on_reaching("chunks", kill_one)))
    assert pq.read_table(request.output).equals(undisturbed)
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    assert len(workers) == 3
    assert set(me.children()) <= children
    assert listeners() <= ports
    assert environment == dict(os.environ)
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, workers are new processes")
def test_the_commands_workers_are_its_copies_and_are_replaced(town, undisturbed, tmp_path):
    rasterio.shutil.copy(town, tiled := tmp_path / town.name, tiled=True)  # open during the fork
    output = tmp_path / "cars.parquet"
    words = ["detect", tiled, "-o", output, "--chunk", CHUNK, "--device", "cpu", "--workers", 2]
    environment = {name: os.environ[name] for name in os.environ if "_NUM_THREADS" not in name}
    program = [sys.executable, "-m", "mppflow"]
    with psutil.Popen([*program, *map(str, words)], env=environment) as command:
        try:
            wait_until(lambda: list(tmp_path.glob(".*/*/chunks/*.npz")))
            command.suspend()
            workers = command.children()
            assert [worker.cmdline() for worker in workers] == 2 * [command.cmdline()]
            for worker in workers:
                worker.kill()
            command.resume()
            assert command.wait(600) == 0
        finally:
            with suppress(psutil.NoSuchProcess):
                command.kill()
    assert pq.read_table(output).equals(undisturbed)


def test_a_worker_that_cannot_start_is_named(tmp_path, monkeypatch):
    (python := tmp_path / "python").write_text("#!/bin/sh\necho 'ImportError: no libc' >&2\n")
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    with connect(workers=1) as pool, pytest.raises(RunError, match=r"start \(ImportError: no libc"):
        list(pool.map(abs, [1], "tiles"))


@pytest.mark.parametrize(("number", "status"), SIGNALS.items())
def test_a_signal_leaves_no_process_and_no_table(town, undisturbed, tmp_path, number, status):
    output, scratch = tmp_path / "cars.parquet", tmp_path / "scratch"
    scratch.mkdir()
    words = ["detect", town, "-o", output, "--chunk", CHUNK, "--device", "cpu", "--workers", 1]
    with subprocess.Popen(
        [sys.executable, "-m", "mppflow", *map(str, words)],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(scratch)},
        process_group=0,
        # A shell's background jobs inherit deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            wait_until(lambda: list(tmp_path.glob(".*/*/scene.zarr/valid/staged/0.?")))
            assert list(scratch.glob("mppflow*"))
            (worker,) = psutil.Process(command.pid).children(recursive=True)
            os.killpg(command.pid, number)  # as a terminal does
            said = command.communicate(timeout=120)[1]
        finally:
            command.kill()
    assert command.returncode == status, said
    wait_until(lambda: not is_alive(worker), 60 if number == signal.SIGKILL else 0)
    starts = {line.split()[0] for line in said.splitlines() if line}
    assert starts <= {"staging:", "chunks:", "Stopped.", "Aborted!"}
    assert ("Finished work is kept" in said) == (number != signal.SIGKILL)
    assert not output.exists()
    assert not list(scratch.glob("mppflow*"))
    request_for(town, output).run()
    assert pq.read_table(output).equals(undisturbed)
