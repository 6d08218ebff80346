"""A real SLURM of one node, on loopback, with its configuration and state in a temporary folder."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=short Nodes=ALL MaxTime=10 State=UP
PartitionName=private Nodes=ALL AllowAccounts=others State=UP
"""


def wait_until(condition, what, pause=0.2):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, what
        time.sleep(pause)
    return found


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(10)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


@pytest.fixture(scope="session")
def slurm_session():
    """The path of its slurm.conf."""
    paths = {name: shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in PROGRAMS}
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    if missing := [name for name, path in paths.items() if not path]:
        give_up(f"a real SLURM needs {', '.join(missing)}; `make test-services` installs them")
    address = None
    with suppress(OSError):
        address = socket.gethostbyname(socket.gethostname())
    if not str(address).startswith("127."):
        give_up("SLURM listens at the address of this machine's name, which /etc/hosts must put on loopback")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        settings = {"folder": folder, "address": address, "user": getpass.getuser(), "ports": free_ports(2)}
        (conf := folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=socket.gethostname().split(".")[0], **settings)
        )
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        log = stack.enter_context(open(folder / "log", "wb"))

        def start(name, *arguments):
            environment = os.environ | {"SLURM_CONF": str(conf)}
            daemon = subprocess.Popen([paths[name], *arguments], env=environment, stdout=log, stderr=log, cwd=folder)
            stack.callback(stop, daemon)
            return daemon

        def is_ready():
            assert all(daemon.poll() is None for daemon in daemons), (folder / "log").read_text()
            return output_of("env", f"SLURM_CONF={conf}", "sinfo", "-h", "-p", "main", "-o", "%t") == "idle"

        files = {"key-file": "key", "socket": "munge.socket", "pid-file": "munge.pid", "seed-file": "seed"}
        start("munged", "--foreground", "--force", *(f"--{option}={folder}/{name}" for option, name in files.items()))
        wait_until((folder / "munge.socket").exists, "munged did not start")
        daemons = [start("slurmctld", "-D"), start("slurmd", "-D", "-N", "node")]
        wait_until(is_ready, "the node did not come up")
        sockets = (one for daemon in daemons for one in psutil.Process(daemon.pid).net_connections())
        assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {address}
        yield conf


@pytest.fixture
def slurm(slurm_session, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", str(slurm_session))
    yield
    left = output_of("squeue", "-h", "-o", "%i %j", "--states=PENDING,RUNNING", "--name=dpqc")
    output_of("scancel", f"--user={getpass.getuser()}")
    wait_until(lambda: not output_of("squeue", "-h"), "jobs do not end")
    assert not left, "a run left jobs behind"
