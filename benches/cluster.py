"""A Redis Cluster for the benchmarks, and the things that happen to one."""

import binascii
import hashlib
import subprocess
import time
from collections.abc import Callable

from rig import Rig, Server, free_port


def cli(node: Server, *words: object) -> str:
    command = ["redis-cli", "-p", str(node.port), *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout.strip()


def wait_until(happened: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not happened():
        if time.monotonic() > deadline:
            raise TimeoutError("the cluster did not settle")
        time.sleep(0.1)


def slot_of(value: str) -> int:
    """The slot of the counters for a header's value in lower case."""
    return binascii.crc_hqx(hashlib.sha256(b"t" + value.encode()).hexdigest()[:16].encode(), 0) % 16384


class Cluster:
    """Three primaries, which are the first of `nodes`."""

    def __init__(self, rig: Rig, cores: set[int] | None, replicas: int = 0) -> None:
        self.rig, self.cores = rig, cores
        self.buses: dict[int, int] = {}
        self.nodes = [self.start_node(free_port()) for _ in range(3 + 3 * replicas)]
        addresses = (f"127.0.0.1:{node.port}" for node in self.nodes)
        cli(self.nodes[0], "--cluster", "create", *addresses, "--cluster-replicas", replicas, "--cluster-yes")
        wait_until(lambda: all("cluster_state:ok" in cli(node, "cluster", "info") for node in self.nodes))
        wait_until(lambda: all("master_link_status:up" in cli(node, "info") for node in self.nodes[3:]))

    def start_node(self, port: int) -> Server:
        bus = self.buses.setdefault(port, free_port())
        options = f"--cluster-enabled yes --cluster-port {bus} --cluster-require-full-coverage no"
        return self.rig.redis(self.cores, port, f"{options} --cluster-node-timeout 3000 --repl-diskless-sync-delay 0")

    def url(self) -> str:
        return "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in self.nodes[:3])

    @staticmethod
    def slots_of(node: Server) -> set[int]:
        own = next(line for line in cli(node, "cluster", "nodes").splitlines() if "myself" in line)
        ranges = (text.split("-") for text in own.split()[8:] if "[" not in text)
        return {slot for ends in ranges for slot in range(int(ends[0]), int(ends[-1]) + 1)}

    @staticmethod
    def move(slots: int, source: Server, target: Server) -> None:
        ends = "--cluster-from", cli(source, "cluster", "myid"), "--cluster-to", cli(target, "cluster", "myid")
        cli(
            source, "--cluster", "reshard", f"127.0.0.1:{source.port}", *ends, "--cluster-slots", slots, "--cluster-yes"
        )
