"""The race again, with Envoy and Traefik beside nginx and HAProxy. It sets no target."""

from functools import partial

import peers
from race import CLIENTS, GENEROUS, Contender, Race
from rig import rig


def main() -> None:
    with rig() as bench:
        race = Race(bench, rounds=7, seconds=2)
        for work, limit, keys in ("Forwarded", GENEROUS, CLIENTS), ("Refused", 10, 1):
            entrant = partial(Contender, drive=race.keys(keys), refuses=work == "Refused", warm_up=3)
            starters = peers.nginx, peers.haproxy, peers.envoy, peers.traefik
            others = (entrant(start.__name__, start(bench, race.backend, limit)) for start in starters)
            race.run(work, entrant("gateway", race.gateway(f"minute = {limit}")), *others)


if __name__ == "__main__":
    main()
