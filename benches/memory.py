"""Resident memory when idle and for each counter, and how long reloads take."""

import re
import signal
import socket
import statistics
import subprocess
import time
from collections.abc import Iterable
from itertools import islice

from rig import ROOT, Rig, Server, Verdicts, free_port, judge_each

MIB = 1 << 20


def counting_by_header(bench: Rig, limit: str, store: str = "") -> Server:
    """In decision mode, so that ten million requests need no backend."""
    settings = f'upstream = "none"\nidentity.trusted_proxies = ["127.0.0.1"]\n{store}\n'
    return bench.gateway(bench.configure(settings + f'[[policy]]\nlimit = "{limit}"\nper = "header:K"\n'))


def send(server: Server, keys: Iterable[int]) -> None:
    requests = (b"GET / HTTP/1.1\r\nHost: bench\r\nK: %d\r\n\r\n" % key for key in keys)
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        while batch := list(islice(requests, 250)):
            connection.sendall(b"".join(batch))
            replies = b""
            while replies.count(b"\r\n\r\n") < len(batch):
                replies += connection.recv(1 << 20)
            assert replies.count(b"X-RateLimit-Limit") == replies.count(b" 200 OK") == len(batch)


def settled(server: Server) -> int:
    """Once the counters have been saved at least once."""
    time.sleep(4)
    return server.resident_bytes()


def idle(bench: Rig, verdicts: Verdicts) -> None:
    settings = (ROOT / "config/gateway.toml").read_text().replace(":9090", f":{free_port()}")
    server = bench.gateway(bench.configure(settings), cores=None)
    verdicts.at_most("idle, with the starter settings", settled(server) / MIB, 25, "MiB")


def one_time_keys(bench: Rig, verdicts: Verdicts) -> None:
    server, million = counting_by_header(bench, "100/hour"), 1_000_000
    sizes = [settled(server)]
    for start in range(0, 10 * million, million):
        send(server, range(start, start + million))
        sizes.append(settled(server) if start == 0 else server.resident_bytes())
    verdicts.at_most("a client with one request, of a million", (sizes[1] - sizes[0]) / million, 200, "bytes")
    print("  MiB after each million one-time keys:", *(size // MIB for size in sizes[1:]))
    verdicts.at_most("ten million one-time keys / two million", sizes[10] / sizes[2], 1.1)
    server.stop()


def full_counters(bench: Rig, verdicts: Verdicts) -> None:
    """Every hundredth of the window gets a request, which is the most that a counter can hold."""
    counters, redis = 5000, bench.redis()
    local = counting_by_header(bench, "1000000/10s")
    shared = counting_by_header(bench, "1000000/10s", f'store.url = "redis://127.0.0.1:{redis.port}"')
    before, deadline = settled(local), time.monotonic() + 15
    while time.monotonic() < deadline:
        send(local, range(counters))
        send(shared, [0])
    verdicts.at_most(
        "a full counter with a limit of a million", (local.resident_bytes() - before) / counters, 4096, "bytes"
    )
    script = "return redis.call('MEMORY', 'USAGE', redis.call('KEYS', '*')[1])"
    usage = subprocess.run(["redis-cli", "-p", str(redis.port), "EVAL", script, "0"], capture_output=True, check=True)
    verdicts.at_most("the same in Redis", int(usage.stdout), 4096, "bytes")


def reload_millis(bench: Rig, rows: int) -> float:
    table = "id,endpoint,method,limit\n" + "".join(f"p{n},/api/r{n}/:id,GET POST,10/s 100/min\n" for n in range(rows))
    server = bench.gateway(bench.configure('upstream = "builtin:echo"', rate_limit_policies=table))
    times: list[str] = []
    for count in range(1, 6):
        server.process.send_signal(signal.SIGHUP)
        deadline = time.monotonic() + 30
        while len(times := re.findall(r"took_ms=([\d.]+)", server.log.read_text())) < count:
            assert time.monotonic() < deadline
            time.sleep(0.05)
    server.stop()
    return statistics.median(map(float, times))


def reloads(bench: Rig, verdicts: Verdicts) -> None:
    millis = {rows: reload_millis(bench, rows) for rows in (1000, 10_000, 100_000)}
    print("  milliseconds to reload:", ", ".join(f"{rows:,} policies {taken:.1f}" for rows, taken in millis.items()))
    verdicts.at_most("reload of 1,000 policies", millis[1000], 50, "ms")
    verdicts.at_most("time for a row at 100,000 / at 1,000", millis[100_000] / millis[1000] / 100, 2)


def main() -> None:
    judge_each(idle, reloads, full_counters, one_time_keys)


if __name__ == "__main__":
    main()
