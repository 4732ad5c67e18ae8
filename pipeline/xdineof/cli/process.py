"""Settings for a process that does nothing but run one command."""

import atexit
import ctypes
import gc
import io
import os
import sys
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def tune() -> None:
    # Dask supplies the parallelism. Idle BLAS threads would only spin beside it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Collections while the libraries load, and again at exit, find nothing and take half a second.
    gc.set_threshold(50_000, 5, 5)
    atexit.register(gc.freeze)
    # glibc would hand each NumPy temporary back to the kernel, and fault the next one in again.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(M_TRIM_THRESHOLD, 64 * 2**20)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names and paths may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
