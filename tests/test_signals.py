import subprocess
import sys

PROGRAM = """
import os, signal, time
from mppflow import cli

class Finaliser:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)

def command(**_):
    Finaliser()
    time.sleep(5)

cli.cli = command
cli.main()
"""


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_command():
    assert subprocess.run([sys.executable, "-c", PROGRAM]).returncode == 143
