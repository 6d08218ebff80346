"""SeaweedFS, a real S3 server that checks signatures, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from s3_server import DUMMY_KEYS, Endpoint

_SERVICES = ("master", "volume", "filer", "s3")
_MISSING = "SeaweedFS is not installed; run: micromamba create -y -p ./.services -c conda-forge seaweedfs"


def program():
    return shutil.which("weed", path=Path(__file__).parents[1] / ".services/bin") or shutil.which("weed")


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Seaweed(Endpoint):
    def __init__(self, port, process):
        super().__init__(port)
        self.process = process

    def listeners(self):
        return {link.laddr.ip for link in self.process.net_connections() if link.status == psutil.CONN_LISTEN}

    def wait_until_it_stores(self, log):
        deadline, system = time.monotonic() + 90, self.filesystem()
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(Exception):  # its parts come up one by one, and each fails in its own way until then
                socket.create_connection(("127.0.0.1", self.port)).close()
                system.makedirs("tests", exist_ok=True)
                system.pipe("tests/ready", os.urandom(100_000))
                return
            time.sleep(0.2)
        raise RuntimeError(f"SeaweedFS did not start:\n{log.read_text()[-3000:]}")


@contextmanager
def running():
    """With the bucket `tests`."""
    with tempfile.TemporaryDirectory() as name:
        folder, (key, secret) = Path(name), DUMMY_KEYS.values()
        user = {"name": "tests", "credentials": [{"accessKey": key, "secretKey": secret}], "actions": ["Admin"]}
        (folder / "users.json").write_text(json.dumps({"identities": [user]}))
        flags = [f"{service}.{kind}" for service in _SERVICES for kind in ("port", "port.grpc")]
        ports = dict(zip(flags, free_ports(len(flags)), strict=True))
        command = [
            program(), "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1",
            "-master.telemetry=false", "-master.raftHashicorp", "-master.volumeSizeLimitMB=1024", "-volume.max=64",
            "-volume.minFreeSpace=100MiB", "-s3.port.iceberg=0", f"-s3.config={folder}/users.json",
            f"-filer.localSocket={folder}/filer.sock", f"-s3.localSocket={folder}/s3.sock",
            *(f"-{flag}={port}" for flag, port in ports.items()),
        ]  # fmt: skip
        # Any volume file after the first would have to wait 15 s.
        environment = {"HOME": name, "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
        with (folder / "log").open("w") as log:
            process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=subprocess.STDOUT)
        try:
            server = Seaweed(ports["s3.port"], process)
            server.wait_until_it_stores(folder / "log")
            yield server
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


@pytest.fixture(scope="session")
def seaweed_session():
    if not program():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(_MISSING)
    with running() as server:
        yield server


@pytest.fixture
def real_s3(seaweed_session, monkeypatch):
    """The URL of an empty folder, and the environment set for it."""
    for name, value in seaweed_session.environment.items():
        monkeypatch.setenv(name, value)
    with seaweed_session.as_default():
        yield f"s3://tests/{uuid.uuid4().hex[:8]}"
