"""The CPUs and memory that this job may use, which can be far less than the machine has."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def cpus() -> int:
    """The least of the affinity, Slurm's grant and the container's quota."""
    limits = [os.cpu_count(), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    for group in _groups("cpu"):
        numbers = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2 and min(numbers) > 0:
            limits.append(max(1, round(numbers[0] / numbers[1])))
    return min(filter(None, limits), default=1)


def memory_mb() -> int:
    """The least of the machine's memory, Slurm's grant and the container's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20]
    limits += [_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")]
    for group in _groups("memory"):
        limits += [n // 2**20 for n in _numbers(group, "memory.max", "memory.limit_in_bytes")]
    return min(limit for limit in limits if limit > 0)


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _groups(controller: str) -> Iterator[Path]:
    """Our control groups and those above them, in both of Linux's layouts."""
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, own = CGROUPS / (controller if controllers else ""), Path(place.lstrip("/"))
                yield from (top / part for part in (own, *own.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """Those in the files that exist. A limit of "max" gives none."""
    numbers = []
    for name in files:
        with suppress(OSError, ValueError):
            numbers += [int(word) for word in (group / name).read_text().split()]
    return numbers
