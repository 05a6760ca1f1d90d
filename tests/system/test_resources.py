import json
import os
import subprocess
import sys

import pytest

from bidsapp.system import resources

GB = 2**30
ON_A_LARGE_NODE = """
import json, os, threading, time
os.cpu_count, os.sched_getaffinity = lambda: 48, lambda pid: set(range(48))
from bidsapp.cli.main import main
main(["status", "nowhere"])
import scipy.linalg, threadpoolctl
from bidsapp.system import threads
ours = threads.each(lambda _: time.sleep(0.02) or threading.get_ident(), range(20))
theirs = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
print(json.dumps([len(set(ours)), theirs]))
"""


@pytest.mark.parametrize(
    ("slurm", "groups", "files", "cpus", "mb"),
    [
        ({"CPUS_PER_TASK": 2, "CPUS_ON_NODE": 8, "MEM_PER_NODE": 900}, "", {}, 2, 900),
        ({"CPUS_ON_NODE": 3, "MEM_PER_CPU": 200}, "", {}, 3, 600),
        ({"MEM_PER_NODE": 0}, "0::/", {"cpu.max": "200000 100000", "memory.max": GB}, 2, 1024),
        (
            {},
            "0::/job/step",
            {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max", "job/memory.max": GB},
            48,
            1024,
        ),
        (
            {},
            "4:memory:/docker/unseen\n2:cpu,cpuacct:/job",
            {
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100000,
                "cpu/job/cpu.cfs_quota_us": 30000,
                "cpu/job/cpu.cfs_period_us": 100000,
                "memory/memory.limit_in_bytes": GB // 2,
            },
            1,
            512,
        ),
    ],
)
def test_a_job_keeps_to_its_share_of_a_large_node(
    tmp_path, monkeypatch, slurm, groups, files, cpus, mb
):
    monkeypatch.setattr(os, "environ", {f"SLURM_{name}": str(n) for name, n in slurm.items()})
    monkeypatch.setattr(os, "cpu_count", lambda: 48)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(48)))
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    for name, text in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert (resources.cpus(), resources.memory_mb()) == (cpus, mb)


def test_two_cpus_give_two_threads_and_none_in_the_libraries():
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "2", "OPENBLAS_NUM_THREADS": "48"}
    command = [sys.executable, "-c", ON_A_LARGE_NODE]
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    ours, libraries = json.loads(done.stdout)
    assert ours == 2 and set(libraries) == {1}
