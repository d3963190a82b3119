"""The environment in which the launcher starts its processes."""

import os
import subprocess
import sys
from typing import Any

# The solver runs its own threads. Idle BLAS threads would spin against them, and their count can change a sum's order.
ONE_BLAS_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Without these, glibc hands the solver's memory back after every call, and each round pays for the pages again.
_KEEP_MEMORY = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(16 << 30)}


def start_module(module: str, *arguments: str, **streams: Any) -> "subprocess.Popen[bytes]":
    """Start a module of this package in its own session. Ctrl-C then reaches the launcher alone, which ends it."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"feedermarket.launch.{module}", *arguments],
        env=_KEEP_MEMORY | os.environ | ONE_BLAS_THREAD,
        start_new_session=True,
        **streams,
    )
