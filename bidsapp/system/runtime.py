"""The environment that the numerical libraries must find when they load."""

import atexit
import ctypes
import gc
import importlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from bidsapp.system.folders import PREBUILT, cache_folder, temporary_folder, usable

# voxtract spreads work over its own threads; the libraries' pools would multiply them.
_ONE_THREAD = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# glibc hands large arrays back to the system at once, and faults them in again for the next. These
# sizes spare about 8 % of a participant's time. Each has its number in mallopt.
_MALLOC = {
    "MALLOC_MMAP_THRESHOLD_": (-3, 32 << 20),
    "MALLOC_TRIM_THRESHOLD_": (-1, 128 << 20),
    "MALLOC_TOP_PAD_": (-2, 64 << 20),  # a thread's heaps are this large, and so are kept
}
_OBJECTS_PER_COLLECTION = 20_000
_X86_64_V3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}


def library_environment() -> dict[str, str]:
    chosen = dict.fromkeys(_ONE_THREAD, "1") | {"TMPDIR": str(temporary_folder())}
    chosen |= {name: str(size) for name, (_, size) in _MALLOC.items()}
    own = os.environ.get("MPLCONFIGDIR")
    chosen["MPLCONFIGDIR"] = (
        own if own and usable(Path(own)) else str(cache_folder() / "matplotlib")
    )
    if os.path.expanduser("~") == "~":  # noqa: PTH111
        chosen["HOME"] = "/nonexistent"  # pybids cannot be imported by a user who has none
    if PREBUILT.is_dir() and _cpu_flags() >= _X86_64_V3:
        # An image is built on one processor and run on others, so it aims at what they share.
        chosen |= {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    return chosen


def adopt_environment() -> None:
    """For a process that was not started in it."""
    os.environ.update(library_environment())
    collect_less()
    with suppress(AttributeError, OSError, TypeError):  # not glibc
        for number, size in _MALLOC.values():
            ctypes.CDLL(None).mallopt(number, size)


def collect_less() -> None:
    """Importing, compiling and drawing would spend a tenth of their time looking for garbage."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # a last collection would only delay the end


def load_scipy() -> None:
    """SciPy loads each part at its first use, which spares a rerun a second. Before real work, load
    them here: threads that did so at once could meet a part half loaded."""
    for part in ("fft", "interpolate", "ndimage", "optimize", "spatial.transform", "special"):
        importlib.import_module(f"scipy.{part}")


def isolate_workers() -> None:
    """Workers do not inherit Python's -I, and would import the user's own packages."""
    if sys.flags.isolated:
        for name in [name for name in os.environ if name.startswith("PYTHON")]:
            del os.environ[name]
        os.environ.update(PYTHONNOUSERSITE="1", PYTHONSAFEPATH="1")


def debugging() -> bool:
    return os.environ.get("VOXTRACT_DEBUG", "0") not in ("", "0")


def _cpu_flags() -> set[str]:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return set(next((line for line in lines if line.startswith("flags")), "").split())
    return set()
