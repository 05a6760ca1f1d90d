"""A real Slurm of one node, which listens on the loopback address alone."""

import socket
import subprocess
from contextlib import contextmanager

from tests.end_to_end.tools import missing, wait_until

_CONFIG = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MaxArraySize=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def lacking():
    return missing("slurmctld", "slurmd", "sbatch", "unshare", root=True)


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def wait_for_the_queue():
    wait_until(lambda: not ask("squeue", "-h"), "the jobs to end", pause=0.5)


@contextmanager
def cluster(folder):
    """SLURM_CONF must name slurm.conf in this folder."""
    with socket.socket() as first, socket.socket() as second:
        for one in (first, second):
            one.bind(("127.0.0.1", 0))
        ports = first.getsockname()[1], second.getsockname()[1]
    (folder / "slurm.conf").write_text(_CONFIG.format(folder=folder, ports=ports))
    # The daemons listen on the address of the host's name, so they are given another name.
    as_localhost = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$0" -D']
    with (folder / "log").open("w") as log:
        daemons = [
            subprocess.Popen([*as_localhost, name], stdout=log, stderr=log)
            for name in ("slurmctld", "slurmd")
        ]

    def ready():
        assert all(daemon.poll() is None for daemon in daemons), (folder / "log").read_text()
        return subprocess.run(["sinfo", "-ho", "%t"], capture_output=True).stdout == b"idle\n"

    try:
        wait_until(ready, "Slurm to start")
        try:
            yield
        finally:
            ask("scancel", "--partition", "all")
            wait_for_the_queue()
    finally:
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()
