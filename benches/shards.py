"""Two gateways on a three-shard Cluster with replicas, under wrk, through a resharding, a failover and a hung shard.

Each gateway is sent one caller after another, each more often than its limit, so limits are being reached throughout.
"""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from cluster import Cluster, cli, slot_of
from rig import Rig, Verdicts, judge_each, wrk

LIMIT, TRIES, SECONDS = 25, 40, 15
IN_FLIGHT = 64


def disturb(bench: Rig, verdicts: Verdicts) -> None:
    cluster, log = Cluster(bench, None, replicas=1), bench.new_folder() / "seen"
    backend = bench.nginx("log_format caller $http_k;", f"access_log {log} caller; return 200;", None)
    settings = (
        f'upstream = "http://127.0.0.1:{backend.port}"\nworkers = 1\n'
        f'store = {{ url = "{cluster.url()}", on_failure = "closed", timeout = "500ms" }}\n'
        f'policy = [{{ limit = "{LIMIT}/hour 1000/day", per = "header:K" }}]'
    )
    gateways = [bench.gateway(bench.configure(settings), None) for _ in range(2)]

    def under_load(name: str, fault: Callable[[], object], struck: set[int]) -> None:
        script = bench.new_folder() / "load.lua"
        script.write_text(
            f"local n = 0 function request() n = n + 1\n"
            f'  return wrk.format("GET", "/", {{ K = "{name}-" .. math.floor(n / {TRIES}) }}) end'
        )
        with ThreadPoolExecutor() as threads:
            running = [threads.submit(wrk, gateway.port, script, SECONDS, None) for gateway in gateways]
            time.sleep(2)
            fault()
            loads = [load.result() for load in running]
        admitted = Counter(log.read_text().split())
        callers = [f"{name}-{n}" for n in range((max(load.requests for load in loads) - IN_FLIGHT) // TRIES - 1)]
        healthy = [admitted[caller] for caller in callers if slot_of(caller) not in struck]
        others = [admitted[caller] for caller in callers if slot_of(caller) in struck]
        print(f"{name}: {sum(load.requests for load in loads):,} requests; {len(healthy):,} callers on healthy shards")
        print(f"  of {len(others):,} on the struck one, {sum(count > LIMIT for count in others)} went over", end="")
        print(f" and {sum(count < LIMIT for count in others):,} stayed under")
        verdicts.at_most(
            "  callers on healthy shards with other than their limit", len(healthy) - healthy.count(LIMIT), 0
        )
        verdicts.at_most("  requests with no answer", sum(load.errors for load in loads), 0)

    first, second, _, *replicas = cluster.nodes
    under_load("resharding", lambda: cluster.move(1000, first, second), set())
    slots = cluster.slots_of(second)
    under_load("failover", second.stop, slots)
    # It has no replica of its own, so it stays hung.
    successor = next(node for node in replicas if "role:master" in cli(node, "info"))
    under_load("hang", successor.pause, slots)


if __name__ == "__main__":
    judge_each(disturb)
