"""Starts, measures and stops the servers that the benchmarks use. Everything stays on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GATEWAY = os.environ.get("GATEWAY_BINARY", str(ROOT / "target/release/gateway"))
PROXY_CORE, LOAD_CORE = ({core} for core in sorted(os.sched_getaffinity(0))[:2])
NGINX = "/usr/sbin/nginx"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def pinned(command: list[str], cores: set[int] | None) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, cores)), *command] if cores else command


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    def cpu_seconds(self) -> float:
        """User and system time of all its threads."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def exact_cpu_seconds(self) -> float:
        """From the scheduler, for work that costs less than a tick of the usual clock. Ended threads are left out."""
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def pause(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


class Rig:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.servers: list[Server] = []

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def start(self, command: list[str], port: int, cores: set[int] | None, ready: str = "") -> Server:
        """Waits until the port answers and the output holds `ready`."""
        log = self.new_folder() / "output"
        with log.open("wb") as output:
            server = Server(subprocess.Popen(pinned(command, cores), stdout=output, stderr=output), port, log)
        self.servers.append(server)
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline and server.process.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                if ready in log.read_text():
                    return server
            time.sleep(0.02)
        raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")

    def keep_awake(self, cores: set[int]) -> None:
        """Spins whenever nothing else wants the core, since waking a virtual one can take its host milliseconds."""
        command = ["chrt", "--idle", "0", "bash", "-c", "while ((SECONDS < 900)); do :; done"]
        self.servers.append(Server(subprocess.Popen(pinned(command, cores)), 0, Path(os.devnull)))

    def nginx(
        self, http: str, server: str, cores: set[int] | None, listen: str = "", top: str = "", port: int = 0
    ) -> Server:
        folder, port = self.new_folder(), port or free_port()
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        temporary = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"{top} daemon off; master_process off; pid {folder}/pid; error_log stderr crit;"
            f"events {{ worker_connections 8192; }}"
            f"http {{ access_log off; keepalive_requests 1000000000; keepalive_timeout 1h; {temporary} {http}"
            f"server {{ listen 127.0.0.1:{port} backlog=4096 {listen}; {server} }} }}"
        )
        return self.start([NGINX, "-e", "stderr", "-c", str(folder / "nginx.conf")], port, cores)

    def backend(self, cores: set[int] | None = LOAD_CORE) -> Server:
        return self.nginx("", f'location / {{ return 200 "{"x" * 100}"; }}', cores)

    def redis(self, cores: set[int] | None = LOAD_CORE, port: int = 0, options: str = "") -> Server:
        """One that is started again on its port finds its place in a cluster, but none of its data."""
        port = port or free_port()
        folder = self.folder / f"redis-{port}"
        folder.mkdir(exist_ok=True)
        usual = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", str(folder)]
        return self.start(["redis-server", *usual, *options.split()], port, cores)

    def configure(self, settings: str, **tables: str) -> Path:
        """Writes gateway.toml, and a CSV file for each keyword."""
        folder = self.new_folder()
        for name, content in tables.items():
            (folder / f"{name}.csv").write_text(content)
        (folder / "gateway.toml").write_text(settings)
        return folder / "gateway.toml"

    def gateway(
        self, config: Path, cores: set[int] | None = PROXY_CORE, port: int = 0, binary: str = GATEWAY
    ) -> Server:
        port = port or free_port()
        command = [binary, "--config", str(config), "--listen", f"127.0.0.1:{port}"]
        return self.start(command, port, cores, ready="is listening on")

    def wrk_script(self, header: str, values: list[str] | int, extra: str = "") -> Path:
        """Goes through `values`, or through that many numbered keys from a random start."""
        script = self.new_folder() / "load.lua"
        count, value = (values, '"key-" .. n') if isinstance(values, int) else (len(values), "values[n + 1]")
        listed = "" if isinstance(values, int) else ",".join(f'"{text}"' for text in values)
        extra += "" if header == "Host" else "Host: bench\\r\\n"
        script.write_text(
            f"math.randomseed(os.time()) local values, n = {{{listed}}}, math.random({count})\n"
            f"function request() n = (n + 1) % {count}\n"
            f'  return "GET /api/items HTTP/1.1\\r\\n{extra}{header}: " .. {value} .. "\\r\\n\\r\\n"\n'
            f"end"
        )
        return script


@contextmanager
def rig() -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(prefix="gateway-bench-") as folder:
        made = Rig(Path(folder))
        try:
            yield made
        finally:
            for server in made.servers:
                server.stop()


@dataclass
class Load:
    requests: int
    refused: int
    errors: int


def wrk(port: int, script: Path, seconds: int, cores: set[int] | None = LOAD_CORE) -> Load:
    command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "--timeout", "5s", "-s", str(script), f"http://127.0.0.1:{port}"]
    text = subprocess.run(pinned(command, cores), capture_output=True, text=True, check=True).stdout
    errors = re.search(r"Socket errors:(.*)", text)
    failed = sum(map(int, re.findall(r"\d+", errors[1]))) if errors else 0
    return Load(number_in(text, r"(\d+) requests in"), number_in(text, r"3xx responses: (\d+)"), failed)


def number_in(text: str, pattern: str) -> int:
    found = re.search(pattern, text)
    return int(found[1]) if found else 0


def clients_csv(count: int) -> str:
    return "api_key,client_name,tier\n" + "".join(f"key-{n},client-{n},plan\n" for n in range(count))


def gateway_settings(backend: Server, tier: str, redis: Server | None = None, top: str = "") -> str:
    """Only what the job needs is set; all else is as users get it."""
    store = f'[store]\nurl = "redis://127.0.0.1:{redis.port}"\n' if redis else ""
    return f'upstream = "http://127.0.0.1:{backend.port}"\n{top}\n[tiers]\nplan = {{ {tier} }}\n{store}'


class Verdicts:
    """Prints each figure beside its target, and makes the exit status say whether all were met."""

    def __init__(self) -> None:
        self.missed = 0

    def at_most(self, name: str, value: float, target: float, unit: str = "") -> None:
        self.missed += value > target
        print(
            f"{name:<58}{value:>10.2f} {unit:<5} at most {target:<7g} {'MISSED' if value > target else 'ok'}",
            flush=True,
        )

    def exit(self) -> None:
        sys.exit(1 if self.missed else 0)


def judge_each(*parts: Callable[[Rig, Verdicts], None]) -> None:
    """Runs each part on servers of its own, and exits with the verdict on all of them."""
    verdicts = Verdicts()
    for part in parts:
        with rig() as bench:
            part(bench, verdicts)
    verdicts.exit()
