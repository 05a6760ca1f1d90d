"""The environment that the numerical libraries must find when they load."""

import os

from bidsapp.folders import cache_folder

# voxtract spreads work over its own threads; the libraries' pools would multiply them.
_ONE_THREAD = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def library_environment() -> dict[str, str]:
    caches = {"NUMBA_CACHE_DIR": "numba", "MPLCONFIGDIR": "matplotlib"}
    return dict.fromkeys(_ONE_THREAD, "1") | {
        name: os.environ.get(name) or str(cache_folder() / folder)
        for name, folder in caches.items()
    }


def debugging() -> bool:
    return os.environ.get("VOXTRACT_DEBUG", "0") not in ("", "0")
