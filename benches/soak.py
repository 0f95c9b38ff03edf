"""Ten minutes of steady load on a fleet of two and a Redis Cluster, while things are changed, moved and killed.

Requests take three routes. On one they are counted in tokens, of which each reserves more than it turns out to use.
"""

import argparse
import asyncio
import base64
import hmac
import http.client
import itertools
import json
import os
import re
import statistics
import struct
import subprocess
import time
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path

from cluster import Cluster, slot_of
from rig import GATEWAY, Rig, Server, Verdicts, free_port, rig

LIMIT, WINDOW = 20, 2.0
CONNECTIONS, GAP = 40, 0.04
GREEDY_CLIENTS = 9
RECOVERY = 5.0
"""The gateway has this long to enforce again once Redis is back."""
TOKENS = 10
POLICIES = (
    f"id,endpoint,limit,per,cost\ngreedy,/greedy,{LIMIT}/{WINDOW}s,header:K,\n"
    f"tokens,/ai/*,{LIMIT * TOKENS}/{WINDOW}s,header:K,tokens\nmodest,/modest,{{}}/min,header:K,\n"
)
ROUTES = """
[[route]]
endpoint = "/greedy"
upstream = ["http://127.0.0.1:{0}", "http://127.0.0.1:{1}"]
headers = {{ X-Caller = "{{{{clientIP}}}}" }}

[[route]]
endpoint = "/ai/*"
upstream = "http://127.0.0.1:{2}"
strip_prefix = true
"""
PROMPT = json.dumps({"messages": [{"content": "Hello"}], "max_tokens": TOKENS})
COMPLETION = json.dumps({"choices": [], "usage": {"prompt_tokens": 2, "completion_tokens": TOKENS - 2}})


@dataclass
class Outcome:
    requests: int = 0
    wrong: list[str] = field(default_factory=list)
    admitted: dict[int, list[tuple[float, float]]] = field(default_factory=dict)
    """For each greedy client, when each admitted request was sent and when it was answered."""
    outages: list[tuple[float, float, set[int]]] = field(default_factory=list)
    """From when until when, and of which slots."""

    def windows_over_limit(self) -> int:
        """Counts a window only if one request too many surely lay within it, and its shard was well throughout."""
        over = 0
        for client, spans in self.admitted.items():
            spans.sort()
            outages = [(since, until) for since, until, slots in self.outages if slot_of(str(client)) in slots]
            for first in range(len(spans) - LIMIT):
                start, end = spans[first][0], max(answered for _, answered in spans[first : first + LIMIT + 1])
                is_excused = any(start < until and since < end for since, until in outages)
                over += end - start < WINDOW - 0.002 and not is_excused
        return over


async def send_steadily(port: int, number: int, until: float, outcome: Outcome) -> None:
    """Never retries, so a request that a restart drops counts as wrong."""
    streams = None
    for turn in itertools.count():
        if (sent := time.monotonic()) > until:
            return
        path, key = ("greedy", turn // 2 % GREEDY_CLIENTS) if turn % 2 else ("modest", (number * 997 + turn) % 10_000)
        is_metered = path == "greedy" and key % 3 == 0
        line, prompt, answer = ("POST /ai/chat", PROMPT, COMPLETION) if is_metered else (f"GET /{path}", "", "x" * 100)
        outcome.requests += 1
        try:
            async with asyncio.timeout(3):
                reader, writer = streams = streams or await asyncio.open_connection("127.0.0.1", port)
                fields = f"Host: soak\r\nK: {key}\r\nContent-Length: {len(prompt)}\r\n"
                writer.write(f"{line} HTTP/1.1\r\n{fields}\r\n{prompt}".encode())
                head = (await reader.readuntil(b"\r\n\r\n")).decode()
                body = await reader.readexactly(int(re.findall(r"Content-Length: (\d+)", head)[0]))
            is_served = head.startswith("HTTP/1.1 200") and body == answer.encode()
            if path == "greedy" and is_served:
                outcome.admitted.setdefault(key, []).append((sent, time.monotonic()))
            elif not is_served and not (path == "greedy" and head.startswith("HTTP/1.1 429")):
                outcome.wrong.append(head.splitlines()[0])
        except (OSError, EOFError) as error:
            outcome.wrong.append(repr(error))
            head = "Connection: close"
        if streams and "Connection: close" in head:
            streams[1].close()
            streams = None
        await asyncio.sleep(max(0, sent + GAP - time.monotonic()))


def call(port: int, method: str, path: str, body: dict[str, str], token: str = "") -> dict[str, str]:
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}{path}", json.dumps(body).encode(), headers, method=method
    )
    with urllib.request.urlopen(request, timeout=10) as reply:
        return dict(json.load(reply))


def log_in(config: Path, port: int) -> str:
    command = [GATEWAY, "admin", "add-user", "soak", "--role", "admin", "--password-stdin", "--config", str(config)]
    uri = subprocess.run(command, input="a password", capture_output=True, text=True, check=True).stdout
    seed = base64.b32decode(re.findall(r"secret=(\w+)", uri)[0])
    digest = hmac.digest(seed, struct.pack(">Q", int(time.time()) // 30), "sha1")
    code = (struct.unpack_from(">I", digest, digest[-1] & 15)[0] & 0x7FFFFFFF) % 1_000_000
    return call(port, "POST", "/admin/login", {"username": "soak", "password": "a password", "totp": f"{code:06}"})[
        "token"
    ]


class Soak:
    def __init__(self, bench: Rig, seconds: int) -> None:
        self.rig, self.seconds, self.outcome = bench, seconds, Outcome()
        self.cluster, backend, self.admin_port = Cluster(bench, None), bench.backend(None), free_port()
        settings = f'upstream = "http://127.0.0.1:{backend.port}"\nstore.url = "{self.cluster.url()}"\n'
        settings += 'identity.trusted_proxies = ["127.0.0.1"]\n'
        model = bench.nginx(
            "", f"location = /chat {{ default_type application/json; return 200 '{COMPLETION}'; }}", None
        )
        tables = "\n[fleet]\n" + ROUTES.format(backend.port, bench.backend(None).port, model.port)
        admin, policies = f'admin.listen = "127.0.0.1:{self.admin_port}"', POLICIES.format(1000)
        self.configs = [bench.configure(settings + own + tables, rate_limit_policies=policies) for own in (admin, "")]
        self.gateways = [bench.gateway(config, None) for config in self.configs]
        self.token = log_in(self.configs[0], self.admin_port)
        self.samples: list[tuple[float, int]] = []
        self.changes = 0
        self.listed: set[str] = set()
        self.writes_put_off = 0

    async def run(self) -> None:
        until = time.monotonic() + self.seconds
        ports = [gateway.port for gateway in self.gateways]
        senders = (send_steadily(ports[number % 2], number, until, self.outcome) for number in range(CONNECTIONS))
        await asyncio.gather(
            *senders, asyncio.to_thread(self.keep_changing, until), asyncio.to_thread(self.break_things)
        )

    def keep_changing(self, until: float) -> None:
        while time.monotonic() < until:
            time.sleep(2)
            self.changes += 1
            for config in self.configs:
                config.with_name("rate_limit_policies.csv").write_text(POLICIES.format(1000 + self.changes))
            self.list_address(f"10.0.{self.changes >> 8}.{self.changes & 255}")
            address = f"192.0.2.{self.changes % 50}"
            call(self.admin_port, "POST", "/admin/blocks", {"source": address, "duration": "10s"}, self.token)
            self.samples.append((self.gateways[0].resident_bytes() / (1 << 20), self.gateways[0].descriptors()))

    def list_address(self, address: str) -> None:
        """A fleet takes no change while the shard with its records is away."""
        try:
            call(self.admin_port, "POST", "/admin/blocklist/add", {"ip": address}, self.token)
            self.listed.add(address)
        except urllib.error.HTTPError as error:
            if error.code != 503:
                raise
            self.writes_put_off += 1

    def listed_but_admitted(self) -> int:
        time.sleep(1)
        admitted = 0
        for gateway, address in itertools.product(self.gateways, self.listed):
            connection = http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=10)
            connection.request("GET", "/", headers={"X-Forwarded-For": address})
            admitted += connection.getresponse().status != 403
        return admitted

    def break_things(self) -> None:
        """Each fault returns the slots whose limits may lapse."""
        for fault in self.kill_shard, self.suspend_shard, self.move_slots, self.restart_gateway, self.kill_all_shards:
            time.sleep(self.seconds / 7)
            started, slots = time.monotonic(), fault()
            self.outcome.outages.append((started - 0.2, time.monotonic() + RECOVERY, slots))

    def kill_shard(self) -> set[int]:
        return self.kill([0])

    def kill_all_shards(self) -> set[int]:
        return self.kill([0, 1, 2])

    def kill(self, shards: list[int]) -> set[int]:
        nodes = self.cluster.nodes
        slots = {slot for shard in shards for slot in self.cluster.slots_of(nodes[shard])}
        for shard in shards:
            nodes[shard].stop()
        time.sleep(5)
        for shard in shards:
            nodes[shard] = self.cluster.start_node(nodes[shard].port)
        return slots

    def suspend_shard(self) -> set[int]:
        node = self.cluster.nodes[1]
        slots = self.cluster.slots_of(node)
        node.pause()
        time.sleep(15)
        node.resume()
        return slots

    def move_slots(self) -> set[int]:
        self.cluster.move(3000, self.cluster.nodes[2], self.cluster.nodes[0])
        return set()

    def restart_gateway(self) -> set[int]:
        old: Server = self.gateways[1]
        self.gateways[1] = self.rig.gateway(self.configs[1], None, old.port)
        assert old.process.wait(30) == 0
        return set()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    os.environ["GATEWAY_MASTER_KEY"] = os.urandom(32).hex()
    with rig() as bench:
        soak = Soak(bench, parser.parse_args().seconds)
        asyncio.run(soak.run())
        missing = soak.listed_but_admitted()
    outcome, verdicts, fifth = soak.outcome, Verdicts(), len(soak.samples) // 5
    admitted = sum(map(len, outcome.admitted.values()))
    print(f"  {outcome.requests:,} requests, {len(outcome.wrong)} wrong {set(outcome.wrong) or ''}")
    print(f"  {admitted:,} admitted under the tight limit; {soak.changes} rounds of reloads and admin writes")
    verdicts.at_most("requests without a right answer", 100 * len(outcome.wrong) / outcome.requests, 0.01, "%")
    verdicts.at_most("windows over the limit while their shard was well", outcome.windows_over_limit(), 0)
    print(f"  {soak.writes_put_off} admin writes got 503; {len(soak.listed)} addresses were listed")
    verdicts.at_most("listed addresses that a gateway admits at the end", missing, 0)
    for column, name in enumerate(("MiB", "descriptors")):
        by_fifth = [
            statistics.median(row[column] for row in soak.samples[n * fifth : (n + 1) * fifth]) for n in range(5)
        ]
        print(f"  {name} in each fifth of the run:", *(f"{value:.1f}" for value in by_fifth))
        verdicts.at_most(f"{name}, last fifth / second", by_fifth[4] / by_fifth[1], 1.1)
    verdicts.exit()


if __name__ == "__main__":
    main()
