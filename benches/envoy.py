"""Envoy's rate-limit service: the CPU of a call beside a question over HTTP/2, and the calls that take over 20 ms.

The gateway has one core; the load and Redis share another. Deadlines are measured with 64 calls in flight and no
pause between them, so the gateway is never idle.
"""

import argparse
import subprocess
from pathlib import Path

from race import GENEROUS, Contender, Drive, Race
from rig import LOAD_CORE, Load, Server, number_in, pinned, rig

PATH = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
DEADLINE_MICROS = 20_000
REQUEST = {"remote_address": "192.0.2.1", "method": "GET", "path": "/api/items", "host": "shop.test"}
QUESTION = ["X-Forwarded-For", "X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host"]
LIMIT = 100 * GENEROUS


def field(number: int, content: bytes) -> bytes:
    """A protobuf field that has a length."""
    head, length = [number << 3 | 2], len(content)
    while length >= 128:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + content


def framed_call(descriptors: int = 1, request: dict[str, str] = REQUEST) -> bytes:
    entries = {**request, "x-api-key": "key-0"}.items()
    descriptor = b"".join(field(1, field(1, key.encode()) + field(2, value.encode())) for key, value in entries)
    message = field(1, b"edge") + field(2, descriptor) * descriptors
    return b"\0" + len(message).to_bytes(4, "big") + message


def h2load(path: str, *options: str) -> Drive:
    def drive(port: int, seconds: int) -> Load:
        command = ["h2load", "-c4", "-m16", f"-D{seconds}", *options, f"http://127.0.0.1:{port}{path}"]
        text = subprocess.run(pinned(command, LOAD_CORE), capture_output=True, text=True, check=True).stdout
        done, failed, errored = (number_in(text, rf"(\d+) {word}") for word in ("done", "failed", "errored"))
        # A call that fails is a 200 too, but one with no message.
        has_messages = path != PATH or number_in(text, r"\((\d+)\) data") > 20 * done
        return Load(done, failed, errored if has_messages else done)

    return drive


def deciding(race: Race, redis: Server | None = None) -> Server:
    top = 'upstream = "none"\nidentity.trusted_proxies = ["127.0.0.1"]\n'
    store = f'store.url = "redis://127.0.0.1:{redis.port}"\n' if redis else ""
    clients = "api_key,client_name,tier\nkey-0,acme,plan\n"
    return race.rig.gateway(race.rig.configure(f"{top}{store}tiers.plan.minute = {LIMIT}\n", clients=clients))


def report_deadlines(name: str, gateway: Server, options: list[str], log: Path, seconds: int) -> None:
    load = h2load(PATH, *options, f"--log-file={log}")(gateway.port, seconds)
    gateway.stop()
    if load.refused or load.errors:
        raise RuntimeError(f"{name} did not do the job: {load}")
    micros = sorted(int(line.split()[2]) for line in log.read_text().splitlines())
    late = sum(took > DEADLINE_MICROS for took in micros)
    p99, longest = micros[len(micros) * 99 // 100] / 1000, micros[-1] / 1000
    print(f"  {name:<10}{late} of {len(micros)} ({late / len(micros):.4%}), p99 {p99:.1f} ms, longest {longest:.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=20, help="of the load under which deadlines are measured")
    options = parser.parse_args()
    with rig() as bench:
        race, folder = Race(bench, options.rounds, 2), bench.new_folder()
        (folder / "call").write_bytes(framed_call())
        calls = [f"--data={folder / 'call'}", "--header=content-type: application/grpc", "--header=te: trailers"]
        described = [f"--header={name}: {value}" for name, value in zip(QUESTION, REQUEST.values(), strict=True)]
        question, call = race.run(
            "Decision mode over HTTP/2",
            Contender("a question", deciding(race), h2load("/", *described, "--header=X-API-Key: key-0")),
            Contender("a rate-limit call", deciding(race), h2load(PATH, *calls)),
        )
        race.verdicts.at_most("A call / a question", call / question, 1.5)
        print("\nCalls that took over 20 ms", flush=True)
        for name, redis in ("embedded", None), ("Redis", bench.redis()):
            report_deadlines(name, deciding(race, redis), calls, folder / f"{name}.log", options.seconds)
    race.verdicts.exit()


if __name__ == "__main__":
    main()
