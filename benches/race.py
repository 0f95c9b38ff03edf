"""CPU time for each request, beside nginx and HAProxy.

The proxy has one core; the load, the backend and Redis share another. Contenders take turns, and those that wait are
suspended, so background work that one has put off is charged to its own next turn.
"""

import argparse
import base64
import hmac
import json
import statistics
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import peers
from rig import (
    GATEWAY,
    LOAD_CORE,
    PROXY_CORE,
    Load,
    Rig,
    Server,
    Verdicts,
    clients_csv,
    gateway_settings,
    number_in,
    pinned,
    rig,
    wrk,
)

CLIENTS = 10_000
GENEROUS = 1_000_000
Drive = Callable[[int, int], Load]
"""Loads a port for a number of seconds."""


@dataclass
class Contender:
    name: str
    proxy: Server
    drive: Drive
    redis: Sequence[Server] = ()
    refuses: bool = False
    warm_up: int = 1
    micros: list[float] = field(default_factory=list)
    redis_micros: list[float] = field(default_factory=list)

    def cpu_seconds(self) -> tuple[float, float]:
        return self.proxy.cpu_seconds(), sum(node.cpu_seconds() for node in self.redis)

    def turn(self, seconds: int) -> float:
        before = self.cpu_seconds()
        self.proxy.resume()
        load = self.drive(self.proxy.port, seconds)
        self.proxy.pause()
        wrong = load.requests - load.refused - 200 if self.refuses else load.refused
        if wrong > 0 or load.errors or not load.requests:
            raise RuntimeError(f"{self.name} did not do the job: {load}\n{self.proxy.log.read_text()[-2000:]}")
        own, redis = (
            (end - start) / load.requests * 1e6 for start, end in zip(before, self.cpu_seconds(), strict=True)
        )
        self.redis_micros.append(redis)
        return own + redis


class Race:
    def __init__(self, bench: Rig, rounds: int, seconds: int) -> None:
        self.rig, self.rounds, self.seconds = bench, rounds, seconds
        self.backend = bench.backend()
        self.verdicts = Verdicts()

    def run(self, title: str, *contenders: Contender) -> list[float]:
        print(f"\n{title}: µs of CPU a request, median (least to most)", flush=True)
        for contender in contenders:
            contender.proxy.pause()
        for contender in contenders:
            contender.turn(contender.warm_up)
            contender.redis_micros.clear()
        for _ in range(self.rounds):
            for contender in contenders:
                contender.micros.append(contender.turn(self.seconds))
        for contender in contenders:
            contender.proxy.stop()
            micros = contender.micros
            print(f"  {contender.name:<44}{statistics.median(micros):6.1f}  ({min(micros):.1f} to {max(micros):.1f})")
            if contender.redis:
                print(f"    {'of which Redis':<42}{statistics.median(contender.redis_micros):6.1f}")
        return [statistics.median(contender.micros) for contender in contenders]

    def keys(self, count: int, extra: str = "") -> Drive:
        return self.script("X-API-Key", count, extra)

    def script(self, header: str, values: list[str] | int, extra: str = "") -> Drive:
        script = self.rig.wrk_script(header, values, extra)
        return lambda port, seconds: wrk(port, script, seconds)

    def gateway(
        self, tier: str = f"minute = {GENEROUS}", redis: Server | None = None, top: str = "", **tables: str
    ) -> Server:
        settings = gateway_settings(self.backend, tier, redis, top)
        config = self.rig.configure(settings, **{"clients": clients_csv(CLIENTS), **tables})
        return self.rig.gateway(config, PROXY_CORE | LOAD_CORE if "workers" in top else PROXY_CORE)

    def against_peers(self) -> None:
        for work, limit, keys, target in ("Forwarded", GENEROUS, CLIENTS, 1.1), ("Refused", 10, 1, 1.15):
            entrant = partial(Contender, drive=self.keys(keys), refuses=work == "Refused")
            embedded, nginx, haproxy = self.run(
                work,
                entrant("gateway, embedded", self.gateway(f"minute = {limit}")),
                entrant("nginx limit_req", peers.nginx(self.rig, self.backend, limit)),
                entrant("HAProxy stick table", peers.haproxy(self.rig, self.backend, limit)),
            )
            self.verdicts.at_most(f"{work}, embedded / the better peer", embedded / min(nginx, haproxy), target)

    def with_routes(self) -> None:
        def routes(matches: list[str]) -> str:
            tables = (f'{{ {match}, upstream = "http://127.0.0.1:{self.backend.port}" }}' for match in matches)
            return f"route = [{', '.join(tables)}]"

        kinds = 'endpoint = "/api/r{}/*"', 'host = "h{}.example"', 'host = "*.w{}.example"'
        taken, entrant = ['endpoint = "/api/items"'], partial(Contender, drive=self.keys(CLIENTS))
        _, one, thousand = self.run(
            "Routes",
            entrant("only upstream", self.gateway()),
            entrant("one route", self.gateway(top=routes(taken))),
            entrant("a thousand", self.gateway(top=routes([kinds[n % 3].format(n) for n in range(999)] + taken))),
        )
        self.verdicts.at_most("A thousand routes / one", thousand / one, 1.1)

    def against_build(self, other: str) -> None:
        """Judges by the median of the rounds' ratios, since neighbouring turns meet the same noise."""
        for work, limit, keys in ("Forwarded", GENEROUS, CLIENTS), ("Refused", 10, 1):
            entrant = partial(Contender, drive=self.keys(keys), refuses=work == "Refused")
            settings = gateway_settings(self.backend, f"minute = {limit}")
            ours, theirs = (
                entrant(
                    binary, self.rig.gateway(self.rig.configure(settings, clients=clients_csv(CLIENTS)), binary=binary)
                )
                for binary in (GATEWAY, other)
            )
            self.run(work, ours, theirs)
            ratios = [own / others for own, others in zip(ours.micros, theirs.micros, strict=True)]
            self.verdicts.at_most(f"{work}, this build / the other", statistics.median(ratios), 1.03)

    def at_scale(self) -> None:
        one = f"id,endpoint,client,ip_or_cidr,limit\nitems,/api/items,,,{GENEROUS}/min\n"
        kinds = ("p{0},/api/r{0}/:id,,,5/s\n", "p{0},/other,client-{0},,5/s\n", "p{0},/api/*,,10.{1}.{2}.0/24,5/s\n")
        many = one + "".join(kinds[n % 3].format(n, n // 256, n % 256) for n in range(9_999))
        ranges = "".join(f"{126 + n // 65_000 * 2}.{n // 255 % 255}.{n % 255}.0/24\n" for n in range(100_000))
        entrant = partial(Contender, drive=self.keys(CLIENTS))
        small, large = self.run(
            "Policies",
            entrant("one policy", self.gateway(rate_limit_policies=one)),
            entrant(
                "10,000 policies and 100,000 blocked ranges",
                self.gateway(rate_limit_policies=many, ip_blocklist=ranges),
            ),
        )
        self.verdicts.at_most("10,000 policies and 100,000 ranges / one policy", large / small, 1.1)
        # An hour's window keeps every counter alive while its gateway waits for a turn.
        hourly, million = f"hour = {GENEROUS}", 1_000_000
        few, crowd = self.run(
            "Clients",
            entrant("10,000 active", self.gateway(hourly)),
            Contender(
                "a million active", self.gateway(hourly, clients=clients_csv(million)), self.keys(million), warm_up=25
            ),
        )
        self.verdicts.at_most("A million clients / 10,000", crowd / few, 1.25)

    def other_work(self) -> None:
        cert, key = (self.rig.new_folder() / name for name in ("cert.pem", "key.pem"))
        options = (
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -out {cert} -keyout {key}"
        )
        subprocess.run(["openssl", *options.split()], capture_output=True, check=True)
        our_tls = f'tls = {{ cert = "{cert}", key = "{key}" }}'
        their_tls = f"ssl_certificate {cert}; ssl_certificate_key {key}; ssl_protocols TLSv1.3;"
        jwt = f'identity.jwt = {{ secret = "{SECRET}", default_tier = "plan" }}'
        windows = ", ".join(f"{window} = {GENEROUS - 1}" for window in ("second", "minute", "hour", "day"))
        closing, vast = self.keys(CLIENTS, "Connection: close\\r\\n"), 50 * GENEROUS
        self.run(
            "Other work",
            Contender("gateway, as in the first table", self.gateway(), self.keys(CLIENTS)),
            Contender("gateway, TLS and HTTP/2", self.gateway(f"minute = {vast}", top=our_tls), h2load),
            Contender("nginx, TLS and HTTP/2", peers.nginx(self.rig, self.backend, vast, their_tls), h2load),
            Contender("gateway, a connection for each request", self.gateway(), closing),
            Contender("nginx, a connection for each request", peers.nginx(self.rig, self.backend, GENEROUS), closing),
            Contender("gateway, a tier with four windows", self.gateway(windows), self.keys(CLIENTS)),
            Contender(
                "gateway, JWTs", self.gateway(top=jwt), self.script("Authorization", [token(n) for n in range(CLIENTS)])
            ),
            Contender(
                "gateway, one key on two workers", self.gateway(f"minute = {vast}", top="workers = 2"), self.keys(1)
            ),
        )


SECRET = "a secret that is only for the benchmark"


def token(number: int) -> str:
    def encode(raw: bytes) -> str:
        return base64.urlsafe_b64encode(raw).decode().rstrip("=")

    signed = ".".join(encode(json.dumps(part).encode()) for part in ({"alg": "HS256"}, {"sub": f"user-{number}"}))
    return f"Bearer {signed}.{encode(hmac.digest(SECRET.encode(), signed.encode(), 'sha256'))}"


def h2load(port: int, seconds: int) -> Load:
    command = ["h2load", "-c16", "-m4", f"-D{seconds}", "-H", "X-API-Key: key-0", f"https://127.0.0.1:{port}/api/items"]
    text = subprocess.run(pinned(command, LOAD_CORE), capture_output=True, text=True, check=True).stdout
    return Load(number_in(text, r"(\d+) done"), number_in(text, r"(\d+) failed"), number_in(text, r"(\d+) errored"))


def main() -> None:
    parts = {"peers": Race.against_peers, "routes": Race.with_routes, "scale": Race.at_scale, "other": Race.other_work}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--against", metavar="BINARY", help="race only against another build of the gateway")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=int, default=2)
    options = parser.parse_args()
    with rig() as bench:
        race = Race(bench, options.rounds, options.seconds)
        if options.against:
            race.against_build(options.against)
        else:
            for name in [options.only] if options.only else parts:
                parts[name](race)
    race.verdicts.exit()


if __name__ == "__main__":
    main()
