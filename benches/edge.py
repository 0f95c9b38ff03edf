"""What huge bodies, idle and stalled connections, restarts and a dying backend cost."""

import http.client
import resource
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from rig import LOAD_CORE, Rig, Server, Verdicts, judge_each, wrk

BLOCK = bytes(1_000_000)
BLOCKS = 2000
REQUEST = b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n"


def config(bench: Rig, upstream_port: int, limit: str = "100000000/hour") -> Path:
    return bench.configure(f'upstream = "http://127.0.0.1:{upstream_port}"\n[[policy]]\nlimit = "{limit}"\n')


def read_slowly(read: Callable[[int], bytes]) -> None:
    """Far slower than the other end writes, so the gateway must hold the writer back."""
    for number in range(BLOCKS):
        assert len(read(len(BLOCK))) == len(BLOCK)
        time.sleep(1 if number % 1000 == 10 else 0.003)


class SlowBackend(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        read_slowly(self.rfile.read)
        self.send_response_only(200)
        self.send_header("Content-Length", str(BLOCKS * len(BLOCK)))
        self.end_headers()
        self.wfile.writelines(BLOCK for _ in range(BLOCKS))


def huge_bodies(bench: Rig, verdicts: Verdicts) -> None:
    def transfer(port: int) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("POST", "/", (BLOCK for _ in range(BLOCKS)), {"Content-Length": str(BLOCKS * len(BLOCK))})
        read_slowly(connection.getresponse().read)

    with HTTPServer(("127.0.0.1", 0), SlowBackend) as backend, ThreadPoolExecutor() as threads:
        threading.Thread(target=backend.handle_request, daemon=True).start()
        server = bench.gateway(config(bench, backend.server_port))
        before = peak = server.resident_bytes()
        running = threads.submit(transfer, server.port)
        while not running.done():
            peak = max(peak, server.resident_bytes())
            time.sleep(0.02)
        running.result()
    verdicts.at_most("growth for 2 GB up and 2 GB down, read slowly", (peak - before) / (1 << 20), 16, "MiB")


def connect(stack: ExitStack, server: Server, first_bytes: bytes) -> socket.socket:
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=10))
    connection.sendall(first_bytes)
    return connection


def idle_connections(bench: Rig, verdicts: Verdicts) -> None:
    server, count = bench.gateway(config(bench, bench.backend().port)), 10_000
    with ExitStack() as stack:
        before = server.resident_bytes()
        for _ in range(count):
            assert connect(stack, server, REQUEST).recv(4096).startswith(b"HTTP/1.1 200")
        assert server.descriptors() > count
        verdicts.at_most(
            "each of 10,000 idle connections", (server.resident_bytes() - before) / count / 1024, 24, "KiB"
        )


def stalled_connections(bench: Rig, verdicts: Verdicts) -> None:
    server, count = bench.gateway(config(bench, bench.backend().port)), 5000
    with ExitStack() as stack:
        for _ in range(count):
            connect(stack, server, REQUEST[:-4])
        started = time.monotonic()
        assert connect(stack, server, REQUEST).recv(4096).startswith(b"HTTP/1.1 200")
        taken = time.monotonic() - started
        assert server.descriptors() > count
        verdicts.at_most("an answer beside 5,000 stalled connections", taken * 1000, 1000, "ms")


def restarts(bench: Rig, verdicts: Verdicts) -> None:
    """The limit is reached along the way, so a count that was lost or doubled would show."""
    limit = 200_000
    settings = config(bench, bench.backend().port, f"{limit}/hour")
    server = bench.gateway(settings)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(wrk, server.port, bench.wrk_script("K", 1), 12)
        for _ in range(5):
            time.sleep(1.5)
            old, server = server, bench.gateway(settings, port=server.port)
            assert old.process.wait(30) == 0
        load = running.result()
    print(f"  five restarts under wrk: {load.requests:,} requests, {load.requests - load.refused:,} admitted")
    verdicts.at_most("requests lost", load.errors, 0)
    verdicts.at_most("requests admitted other than the limit of 200,000", abs(load.requests - load.refused - limit), 0)


def dying_backend(bench: Rig, verdicts: Verdicts) -> None:
    """Three backends behind two routes. One is killed and comes back, and the routes are edited, while wrk runs."""
    limit, log = 300_000, bench.new_folder() / "seen"

    def backend(port: int = 0) -> Server:
        return bench.nginx("log_format port $server_port;", f"access_log {log} port; return 200;", LOAD_CORE, port=port)

    def settings(*groups: list[Server]) -> str:
        lists = [[f"http://127.0.0.1:{member.port}" for member in group] for group in groups]
        routes = (f'[[route]]\nhost = "{host}"\nupstream = {urls}\n' for host, urls in zip("ab", lists, strict=True))
        return f'[[policy]]\nlimit = "{limit}/hour"\n' + "".join(routes)

    first, second, third = backend(), backend(), backend()
    file = bench.configure(settings([first, second], [second, third]))
    server = bench.gateway(file)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(wrk, server.port, bench.wrk_script("Host", ["a", "b"]), 30)
        time.sleep(1)
        second.stop()
        time.sleep(1)
        second, seen_before = backend(second.port), log.read_text().count(str(second.port))
        time.sleep(1)
        file.write_text(settings([first, second, third], [second, first]))
        load = running.result()
    seen, admitted = log.read_text().split(), load.requests - load.refused
    seen_after = seen.count(str(second.port)) - seen_before
    print(f"  {load.requests:,} requests, {admitted:,} got 200, and the backends logged {len(seen):,}")
    print(f"  the backend that was killed served {seen_before:,} before and {seen_after:,} after")
    verdicts.at_most("admitted requests that failed", load.errors + limit - admitted, 0)
    verdicts.at_most("requests that the backends saw other than the limit", abs(len(seen) - limit), 0)
    verdicts.at_most("backends that stayed out", seen_after == 0, 0)


def main() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    judge_each(huge_bodies, idle_connections, stalled_connections, restarts, dying_backend)


if __name__ == "__main__":
    main()
