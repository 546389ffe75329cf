"""Settings for the processes that we start. A program that imports the package keeps its own."""

import atexit
import contextlib
import ctypes
import gc
import os

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    # Parallelism comes from --nj. Idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # numba's modules are a hundred thousand lasting objects. Looking among them for garbage, as they are imported and
    # again at the exit, takes a fifth of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # glibc returns each batch's scratch arrays to the kernel. Faulting them in again takes a third of an iteration.
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
