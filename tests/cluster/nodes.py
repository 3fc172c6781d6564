"""A head and nodes with logical GPUs, on loopback, and no servers."""

import os
import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.cluster.deployment import DOCKER, HEAD, PATH, RAY, free_port, node_flags
from tests.faults.scene import Process, wait_for


class Nodes(ExitStack):
    def __init__(self):
        super().__init__()
        scratch = tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True)
        self.folder = Path(self.enter_context(scratch))
        port = free_port()
        self.environment = RAY | {
            "PATH": PATH,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ADDRESS": f"{HEAD}:{port}",
            "RAY_health_check_timeout_ms": "2000",
            "RAY_gcs_rpc_server_reconnect_timeout_s": "15",
        }
        self.head_flags = [f"--port={port}", f"--temp-dir={self.folder / 'ray'}"]

    def start(self, hosts=(3, 4), cpus=1, gpus=1):
        self.head = self._start("head", HEAD, *self.head_flags, "--include-dashboard=false")
        resources = [f"--num-cpus={cpus}", f"--num-gpus={gpus}"]
        self.workers = [self._start("worker", f"127.0.0.{host}", *resources) for host in hosts]

    def _start(self, role, address, *flags):
        local = {"TMPDIR": str(self.folder), "SOMNOBENCH_CACHE": str(self.folder / address)}
        command = [DOCKER / "entrypoint.sh", role, *node_flags(address), *flags]
        log = self.folder / f"{address}.txt"
        node = self.enter_context(Process(command, log, env=os.environ | self.environment | local))
        wait_for(lambda: "Ray runtime started" in node.output(), "Ray", node)
        return node
