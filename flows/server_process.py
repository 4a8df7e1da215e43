"""A Prefect server on loopback that ends when its parent does, even by kill -9.

python -m mppflow.flows.server_process temporary|full PORT
"""

import os
import runpy
import signal
import sys
import threading
import time

HOST = "127.0.0.1"
SECONDS_TO_STOP = 15


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, and never writes to it."""
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(SECONDS_TO_STOP)
    os._exit(1)


def main(kind: str, port: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if kind == "temporary":
        import uvicorn
        from prefect.server.api.server import create_app

        app = create_app(ephemeral=True, final=True)
        uvicorn.run(app, host=HOST, port=int(port), log_level="error")
    else:
        sys.argv = ["prefect", "--no-prompt", "server", "start", "--host", HOST, "--port", port]
        runpy.run_module("prefect", run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
