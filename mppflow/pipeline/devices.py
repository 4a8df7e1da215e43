"""What this machine has to compute with."""

import os
import sys
from functools import cache


@cache
def local_gpus() -> int:
    """Importing torch takes seconds, so it is asked only where a driver is to be seen."""
    if sys.platform == "linux" and not any(map(os.path.exists, ("/dev/nvidiactl", "/dev/dxg"))):
        return 0
    import torch

    return torch.cuda.device_count()


def usual_worker_count() -> int:
    """One a core, as far as the memory goes at 2 GiB each. Both heed a container's limits."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return max(1, min(CPU_COUNT, MEMORY_LIMIT // 2**31))
