"""Each input at a usual size, at ten times that and at its limit, with 3 GB of address space.

Ten times the input may cost at most 16 times the CPU. At the limit, the gateway must answer as it does for less.
"""

import argparse
import json
import os
import random
import re
import resource
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path

import envoy
import fleet
from cluster import cli
from metering import EVENT
from rig import GATEWAY, Rig, Server, Verdicts, free_port, number_in, rig
from soak import log_in

CAP = 3_000_000_000
ECHO = 'upstream = "builtin:echo"\n'
LOG_LINE = '192.0.2.1 - - [01/Mar/2027:01:00:{:02} +0000] "GET /{} HTTP/1.1" 200 5 "-" "x"\n'
LEAST_SECONDS = 0.02
"""Less than this is mostly the start of a process, or a tick of the clock."""


@dataclass
class Cost:
    seconds: float
    peak_mib: float


Measure = Callable[[Rig, int], Cost]


def cap(pid: int = 0) -> None:
    resource.prlimit(pid, resource.RLIMIT_AS, (CAP, CAP))


def command(config: Path, words: list[str], status: int | None) -> Cost:
    """With no `status`, the files may be valid, or too large for the cap."""
    # GNU time reports its child's peak, which a child of this large process would inherit from it.
    line = ["/usr/bin/time", "-f", "%U %S %M", "timeout", "300", GATEWAY, *words]
    done = subprocess.run(line, cwd=config.parent, preexec_fn=cap, capture_output=True, text=True)
    if done.returncode != (int("more memory" in done.stdout) if status is None else status):
        raise RuntimeError(f"exit {done.returncode}: {done.stdout[:300]}{done.stderr[:300]}")
    user, system, peak = map(float, done.stderr.splitlines()[-1].split())
    return Cost(user + system, peak / 1024)


def file(name: str, head: str, line: Callable[[int], str], status: int | None = 0, tail: str = "") -> Measure:
    def measure(bench: Rig, count: int) -> Cost:
        config = bench.configure(f'{ECHO}[[policy]]\nlimit = "100/min"\n' if name == "log" else ECHO)
        with config.with_name(name).open("a", newline="") as output:
            output.write(head)
            output.writelines(map(line, range(count)))
            output.write(tail)
        return command(config, ["replay", "log"] if name == "log" else ["check"], status)

    return measure


def capped(bench: Rig, config: Path) -> Server:
    port = free_port()
    line = ["prlimit", f"--as={CAP}", GATEWAY, "--config", str(config), "--listen", f"127.0.0.1:{port}"]
    return bench.start(line, port, None, ready="is listening on")


def spent(gateway: Server, since: float = 0) -> Cost:
    peak = number_in(Path(f"/proc/{gateway.process.pid}/status").read_text(), r"VmHWM:\s+(\d+)")
    return Cost(gateway.cpu_seconds() - since, peak / 1024)


def post(gateway: Server, port: int, path: str, bodies: Iterable[str], token: str = "") -> Cost:
    before, connection = gateway.cpu_seconds(), HTTPConnection("127.0.0.1", port, timeout=120)
    for body in bodies:
        connection.request("POST", path, body, {"Authorization": f"Bearer {token}"})
        reply = connection.getresponse()
        while reply.read(1 << 20):
            pass
        if reply.status != 200:
            raise RuntimeError(f"{path} got {reply.status}")
    return spent(gateway, before)


def with_admin(bench: Rig) -> tuple[Server, int, str]:
    port = free_port()
    config = bench.configure(f'{ECHO}admin.listen = "127.0.0.1:{port}"')
    return capped(bench, config), port, log_in(config, port)


def policy_document(count: int) -> str:
    return json.dumps({"policies": [{"id": n, "limit": "1/s"} for n in range(count)]}, separators=(",", ":"))


def validated_document(bench: Rig, count: int) -> Cost:
    gateway, port, token = with_admin(bench)
    return post(gateway, port, "/admin/policies/validate?type=policies", [policy_document(count)], token)


def metered(bench: Rig, events: int, prompt_words: int, times: int) -> Cost:
    stream = bench.new_folder() / "stream"
    stream.write_bytes(EVENT * events)
    served = f"root {stream.parent}; default_type text/event-stream; client_max_body_size 0; error_page 405 =200 $uri;"
    settings = f'upstream = "http://127.0.0.1:{bench.nginx("", served, None).port}"\n'
    gateway = capped(bench, bench.configure(f'{settings}[[policy]]\nlimit = "1000000000/min"\ncost = "tokens"'))
    prompt = json.dumps({"messages": [{"content": "word"}] * prompt_words}, separators=(",", ":"))
    return post(gateway, gateway.port, "/stream", [prompt] * times)


def envoy_calls(bench: Rig, descriptors: int) -> Cost:
    message = bench.new_folder() / "call"
    message.write_bytes(envoy.framed_call(descriptors, {**envoy.REQUEST, "note": "a" * 16_000}))
    settings = 'upstream = "none"\nidentity.trusted_proxies = ["127.0.0.1"]\n[[policy]]\nlimit = "100000000/min"'
    gateway = capped(bench, bench.configure(settings))
    line = ["h2load", "-n2000", "-m16", f"--data={message}", "--header=content-type: application/grpc"]
    report = subprocess.check_output([*line, f"http://127.0.0.1:{gateway.port}{envoy.PATH}"], text=True)
    if number_in(report, r"\((\d+)\) data") < 20 * 2000:
        raise RuntimeError(f"the calls were not answered: {report}")
    return spent(gateway)


def fleet_records(bench: Rig, count: int) -> Cost:
    redis = bench.redis(None)
    store = f'store.url = "redis://127.0.0.1:{redis.port}"\n'
    config = bench.configure(f"{ECHO}{store}tiers.plan.minute = 10\n[fleet]")
    fleet.seed(config, count)
    gateway = capped(bench, config)
    # Redis may be too busy to count while it takes the records.
    deadline = time.monotonic() + 120
    while int(cli(redis, "hlen", "rate_limit:{fleet}:2:ledger")) < count or not fleet.knows(
        gateway, f"key-{count - 1}"
    ):
        if time.monotonic() > deadline:
            raise RuntimeError(f"the records are not all in force: {gateway.log.read_text()[-600:]}")
        time.sleep(0.1)
    return spent(gateway)


def address(number: int) -> str:
    return f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}"


def wide_policy(number: int) -> str:
    return f"{number},{' '.join(f'h{n}' for n in range(25))},1/s 9/min\n"


def key_row(tier: str, end: str) -> Callable[[int], str]:
    return lambda n: f"key-{n:028},client-{n},{tier}{end}"


KEYS, POLICIES, ROWS = "api_key,client_name,tier", "rate_limit_policies.csv", 2_000_000
ROUTE = '[[route]]\nendpoint = "/a/{}/*"\nupstream = "http://{}"\n'
INPUTS: dict[str, tuple[Measure, int, int]] = {
    "policies": (file(POLICIES, "endpoint,limit\n", "/a/{},1/s\n".format), 10_000, ROWS),
    "policies with conditions": (file(POLICIES, "when,limit\n", "query:a = {},1/s\n".format), 10_000, 500_000),
    "policies that outgrow the cap": (file(POLICIES, "id,host,limit\n", wide_policy, None), 1000, ROWS),
    "keys": (file("clients.csv", f"{KEYS}\n", key_row("free", "\n")), 10_000, ROWS),
    "faulty keys": (file("clients.csv", f"{KEYS}\n", key_row("gold", "\n"), 1), 10_000, ROWS),
    "keys on lines that end in CR": (file("clients.csv", f"{KEYS}\r", key_row("free", "\r"), 0, "\n"), 10_000, ROWS),
    "client ranges": (
        file("client_cidr.csv", "client_name,cidr_range\n", lambda n: f"c{n},{address(n)}\n"),
        10_000,
        ROWS,
    ),
    "blocked addresses": (file("ip_blocklist.csv", "", lambda n: f"{address(n)} ; seen\n"), 20_000, ROWS),
    "blocked spans": (
        file("ip_blocklist.csv", "", lambda n: f"{address(4 * n + 1)}-{address(4 * n + 2)}\n"),
        20_000,
        ROWS,
    ),
    "messages": (
        file("error_messages.csv", "block_type,message_template\n", "m{},{{{{limit}}}}\n".format),
        10_000,
        ROWS,
    ),
    "unknown settings": (file("gateway.toml", "", "key{:07} = 1\n".format, 1), 10_000, 2_200_000),
    "members of a list": (file("gateway.toml", "x = [", lambda _: "1,", 1, "]"), 50_000, 16_000_000),
    "policies in TOML": (file("gateway.toml", "", '[[policy]]\nid = "{}"\nlimit = "1/s"\n'.format), 5000, 850_000),
    "routes": (file("gateway.toml", "", lambda n: ROUTE.format(n, address(n))), 2000, 480_000),
    "log lines out of order": (file("log", "", lambda _: LOG_LINE.format(random.randrange(55), "a")), 20_000, ROWS),
    "log lines of 64 KB": (file("log", "", lambda _: LOG_LINE.format(0, "?" + "a" * 65_000)), 200, 10_000),
    "policies in a viewer's document": (validated_document, 10_000, 600_000),
    "events in an AI reply": (lambda bench, count: metered(bench, count, 1, 1), 50_000, 2_000_000),
    "messages in a prompt, 20 times": (lambda bench, count: metered(bench, 1, count, 20), 10_000, 440_000),
    "descriptors from Envoy, 2,000 times": (envoy_calls, 6, 64),
    "fleet records": (fleet_records, 10_000, 1_000_000),
}
"""Each with a usual size, and its limit or, if it has none, a very large size."""


def cost_of(measure: Measure, size: int) -> Cost:
    with rig() as bench:
        return measure(bench, size)


def work_after_leaving(verdicts: Verdicts) -> None:
    with rig() as bench:
        gateway, port, token = with_admin(bench)
        connection, start = HTTPConnection("127.0.0.1", port), gateway.cpu_seconds()
        path, headers = "/admin/policies/validate?type=policies", {"Authorization": f"Bearer {token}"}
        connection.request("POST", path, policy_document(600_000), headers)
        deadline = time.monotonic() + 30
        while gateway.cpu_seconds() - start < 0.5 and time.monotonic() < deadline:
            time.sleep(0.01)
        connection.close()
        before = gateway.cpu_seconds()
        time.sleep(5)
        verdicts.at_most("CPU for a document after its client has left", gateway.cpu_seconds() - before, 0.5, "s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="REGEX", help="of the inputs' names")
    wanted, verdicts = parser.parse_args().only, Verdicts()
    os.environ["GATEWAY_MASTER_KEY"] = fleet.MASTER_KEY.hex()
    random.seed(1)
    for name, (measure, usual, limit) in INPUTS.items():
        if not re.search(wanted, name):
            continue
        try:
            small = sorted(cost_of(measure, usual).seconds for _ in range(3))[1]
            growth = cost_of(measure, 10 * usual).seconds / max(small, LEAST_SECONDS)
            verdicts.at_most(f"{name}: {10 * usual:,} / {usual:,}", growth, 16)
            most = cost_of(measure, limit)
            print(f"  {limit:,}: {most.seconds:.1f} s of CPU, {most.peak_mib:.0f} MiB", flush=True)
        except (RuntimeError, OSError) as error:
            verdicts.missed += 1
            print(f"{name} MISSED: {error}", flush=True)
    work_after_leaving(verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
