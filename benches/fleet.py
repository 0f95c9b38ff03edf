"""Five gateways with 100,000 keys held as records: what one more key, a new gateway and idling cost."""

import base64
import hashlib
import http.client
import json
import os
import statistics
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cluster import cli, wait_until
from race import CLIENTS, GENEROUS, Contender, Race
from rig import Rig, Server, Verdicts, clients_csv, free_port, gateway_settings, judge_each
from soak import call, log_in

MASTER_KEY = bytes(range(32))
KEYS, FEW, ADDED = 100_000, 1000, 50
PLAN = f"minute = {GENEROUS}"


def seal(plain: str) -> str:
    nonce, key_id = os.urandom(12), hashlib.sha256(b"m" + MASTER_KEY).hexdigest()[:8]
    sealed = base64.urlsafe_b64encode(nonce + AESGCM(MASTER_KEY).encrypt(nonce, plain.encode(), None))
    return f"enc:v1:{key_id}:{sealed.decode().rstrip('=')}"


def fingerprint(text: str) -> str:
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()[:32]


def seed(config: Path, count: int) -> None:
    """Writes the records into a state folder, from where the gateway posts them. The API would take minutes."""

    def line(number: int) -> str:
        name, cells = fingerprint(f"key-{number}"), {"client_name": f"client-{number}", "tier": "plan"}
        record = {"topic": "key", "name": name, "cells": {"api_key": seal(f"key-{number}"), **cells}}
        entry = {"format": 1, "name": f"key {name}", "value": {**record, "base": None, "time": 1, "since": 1}}
        sealed = {"sealed": {"text": seal(json.dumps(entry, separators=(",", ":"))), "expires": None}}
        return json.dumps({"kind": "setting", "subject": fingerprint(f"key {name}"), "version": 1, "record": sealed})

    config.with_name("state").mkdir()
    (config.with_name("state") / "ledger.v1.jsonl").write_text("".join(line(n) + "\n" for n in range(count)))


def knows(gateway: Server, key: str) -> bool:
    connection = http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=10)
    connection.request("GET", "/", headers={"X-API-Key": key})
    return connection.getresponse().getheader("X-RateLimit-Limit") is not None


def cpu_seconds(servers: list[Server]) -> float:
    """By ticks, since threads end meanwhile and the exact figure would lose their time."""
    return sum(server.cpu_seconds() for server in servers)


@dataclass
class Figures:
    ready: float
    slowest_key: float
    cpu_for_a_key: float
    idle_commands: float


def measure(bench: Rig, count: int) -> Figures:
    redis, backend, admin_port = bench.redis(None), bench.backend(None), free_port()
    settings = gateway_settings(backend, PLAN, redis) + "[fleet]\n"
    config = bench.configure(f'{settings}[admin]\nlisten = "127.0.0.1:{admin_port}"')
    seed(config, count)
    gateways = [bench.gateway(config, None)]
    wait_until(lambda: int(cli(redis, "hlen", "rate_limit:{fleet}:2:ledger")) > count)
    ready = []
    for _ in range(4):
        started = time.monotonic()
        gateways.append(bench.gateway(bench.configure(settings), None))
        ready.append(time.monotonic() - started)
        assert knows(gateways[-1], f"key-{count - 1}")
    token, waits = log_in(config, admin_port), []
    time.sleep(2)
    before = cpu_seconds([redis, *gateways])
    for number in range(ADDED):
        started = time.monotonic()
        key = call(admin_port, "POST", "/admin/clients", {"clientName": f"new-{number}", "tier": "plan"}, token)[
            "apiKey"
        ]
        wait_until(partial(lambda key: all(knows(gateway, key) for gateway in gateways), key))
        waits.append(time.monotonic() - started)
    cpu = (cpu_seconds([redis, *gateways]) - before) / ADDED
    time.sleep(8)
    cli(redis, "config", "resetstat")
    time.sleep(20)
    commands = next(line for line in cli(redis, "info", "stats").split() if line.startswith("total_commands"))
    figures = Figures(max(ready), max(waits), cpu, int(commands.split(":")[1]) / 20 / len(gateways))
    memory = next(line for line in cli(redis, "info", "memory").split() if line.startswith("used_memory_human"))
    print(f"  {count:,} keys: {figures}; {gateways[-1].resident_bytes() >> 20} MiB a gateway; Redis {memory}")
    for server in gateways:
        server.stop()
    return figures


def at_scale(bench: Rig, verdicts: Verdicts) -> None:
    few, many = measure(bench, FEW), measure(bench, KEYS)
    verdicts.at_most("one more key is live on all five, at the slowest", many.slowest_key, 1, "s")
    verdicts.at_most("its CPU with 100,000 keys / with 1,000", many.cpu_for_a_key / few.cpu_for_a_key, 1.25)
    verdicts.at_most("a new gateway is ready, at the slowest", many.ready, 5, "s")
    verdicts.at_most("commands a second from an idle gateway", many.idle_commands, 10)


def request_path(bench: Rig, verdicts: Verdicts) -> None:
    race, (plain, shared) = Race(bench, rounds=15, seconds=2), (bench.redis(), bench.redis())
    filed = bench.configure(gateway_settings(race.backend, PLAN, plain), clients=clients_csv(KEYS))
    recorded = bench.configure(gateway_settings(race.backend, PLAN, shared) + "[fleet]")
    seed(recorded, KEYS)
    without = Contender("keys in a file", bench.gateway(filed), race.keys(CLIENTS), [plain], warm_up=3)
    within = Contender("keys as a fleet's records", bench.gateway(recorded), race.keys(CLIENTS), [shared], warm_up=3)
    race.run("Forwarded", without, within)
    ratios = [own / other for own, other in zip(within.micros, without.micros, strict=True)]
    verdicts.at_most("a request with [fleet] / without", statistics.median(ratios), 1.03)


if __name__ == "__main__":
    os.environ["GATEWAY_MASTER_KEY"] = MASTER_KEY.hex()
    judge_each(at_scale, request_path)
