"""Latency at a fixed 5,000 requests a second, beside the peers and beside the backend alone."""

import statistics
import subprocess
import threading
import time
from pathlib import Path

import peers
from rig import LOAD_CORE, PROXY_CORE, ROOT, Server, Verdicts, clients_csv, gateway_settings, pinned, rig

RATE, SECONDS, ROUNDS, LIMIT = 5000, 3, 9, 1_000_000
TARGETS = {"p50": 1.25, "p99": 1.5}
"""As ratios to the better peer on the same kind of store."""


def policies(limit: int) -> str:
    return "endpoint,limit\n" + "".join(f"/other/{n},{limit}/min\n" for n in range(1000))


def measure(pace: Path, server: Server, edited: Path | None) -> tuple[float, float]:
    """The median and the 99th percentile in milliseconds. `edited` is rewritten every second meanwhile."""
    done = threading.Event()

    def edit(path: Path) -> None:
        for limit in range(1, SECONDS + 1):
            path.write_text(policies(limit))
            done.wait(1)

    editor = threading.Thread(target=edit, args=[edited]) if edited else None
    if editor:
        editor.start()
    command = pinned([str(pace), str(server.port), str(RATE), str(SECONDS)], LOAD_CORE)
    micros = sorted(map(int, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()))
    done.set()
    if editor:
        editor.join()
    return micros[len(micros) // 2] / 1000, micros[len(micros) * 99 // 100] / 1000


def main() -> None:
    with rig() as bench:
        pace, backend, redis = bench.new_folder() / "pace", bench.backend(), bench.redis()
        subprocess.run(["rustc", "-O", "--edition=2024", ROOT / "benches/pace.rs", "-o", pace], check=True)
        contenders: dict[str, tuple[Server, Path | None]] = {
            "backend alone": (backend, None),
            "nginx limit_req": (peers.nginx(bench, backend, LIMIT), None),
            "HAProxy stick table": (peers.haproxy(bench, backend, LIMIT), None),
            "nginx, Lua and Redis": (peers.nginx_lua(bench, backend, LIMIT, redis), None),
        }
        for store, name in (None, "gateway, embedded"), (redis, "gateway and Redis"):
            settings = gateway_settings(backend, f"minute = {LIMIT}", store)
            config = bench.configure(settings, clients=clients_csv(10_000), rate_limit_policies=policies(9))
            server = bench.gateway(config)
            contenders[name] = (server, None)
            contenders[f"{name}, reloading every second"] = (server, config.with_name("rate_limit_policies.csv"))
        bench.keep_awake(PROXY_CORE)
        bench.keep_awake(LOAD_CORE)
        results: dict[str, list[tuple[float, float]]] = {name: [] for name in contenders}
        for _ in range(ROUNDS):
            for name, (server, edited) in contenders.items():
                # Those that wait would do their background work on the same core.
                for other, _ in contenders.values():
                    (other.resume if other in (server, backend) else other.pause)()
                time.sleep(0.3)
                results[name].append(measure(pace, server, edited))

    medians = {
        name: [statistics.median(figures) for figures in zip(*runs, strict=True)] for name, runs in results.items()
    }
    print(f"{'milliseconds, in the median round':<48}{'p50':>7}{'p99':>7}")
    for name, (p50, p99) in medians.items():
        print(f"{name:<48}{p50:7.2f}{p99:7.2f}")
    verdicts = Verdicts()
    for name in (name for name in results if name.startswith("gateway")):
        rivals = ["nginx, Lua and Redis"] if "Redis" in name else ["nginx limit_req", "HAProxy stick table"]
        for column, (figure, target) in enumerate(TARGETS.items()):
            ratio = medians[name][column] / min(medians[rival][column] for rival in rivals)
            verdicts.at_most(f"{figure} / the peer's: {name}", ratio, target)
    verdicts.exit()


if __name__ == "__main__":
    main()
