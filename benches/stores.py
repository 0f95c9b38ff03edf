"""CPU time for each request on Redis, in each common shape, beside nginx + Lua + Redis. The method is the race's."""

import argparse
import statistics
from functools import partial

import peers
from cluster import Cluster
from race import CLIENTS, GENEROUS, Contender, Race
from rig import LOAD_CORE, rig

ONE_WINDOW = f"minute = {GENEROUS}"
FOUR_WINDOWS = ", ".join(f"{window} = {GENEROUS - 1}" for window in ("second", "minute", "hour", "day"))
GLOBAL = f"limit,per,layer\n{50 * GENEROUS}/min,global,all\n"
SHAPES = (
    ("One window", ONE_WINDOW, "", False, 0.35),
    ("Four windows", FOUR_WINDOWS, "", False, 0.8),
    ("One window and a global layer", ONE_WINDOW, GLOBAL, False, 0.45),
    ("Cluster of three", ONE_WINDOW, "", True, 0.6),
    ("Cluster and a global layer", ONE_WINDOW, GLOBAL, True, 0.7),
)
"""A name, the tier, further policies, whether it is on a cluster, and the target for Redis's CPU."""


def peer(race: Race, limit: int, keys: int) -> Contender:
    redis = race.rig.redis()
    proxy = peers.nginx_lua(race.rig, race.backend, limit, redis)
    return Contender("nginx, Lua and Redis", proxy, race.keys(keys), [redis], refuses=keys == 1)


def forwarded(race: Race) -> None:
    entrant, ours = partial(Contender, drive=race.keys(CLIENTS)), []
    for name, tier, policies, is_cluster, _ in SHAPES:
        nodes = Cluster(race.rig, LOAD_CORE).nodes if is_cluster else [race.rig.redis()]
        ours.append(entrant(name, race.gateway(tier, nodes[0], rate_limit_policies=policies), redis=nodes))
    theirs = peer(race, GENEROUS, CLIENTS)
    one_window, *_, lua = race.run("Forwarded", *ours, theirs)
    for own, (name, *_, target) in zip(ours, SHAPES, strict=True):
        ratio = statistics.median(own.redis_micros) / statistics.median(theirs.redis_micros)
        race.verdicts.at_most(f"{name}, Redis's CPU / the peer's", ratio, target)
    race.verdicts.at_most("One window, all CPU / the peer's", one_window / lua, 0.55)


def refused(race: Race) -> None:
    redis = race.rig.redis()
    ours = Contender("gateway and Redis", race.gateway("minute = 10", redis), race.keys(1), [redis], refuses=True)
    own, lua = race.run("Refused", ours, peer(race, 10, 1))
    race.verdicts.at_most("Refused flood, all CPU / the peer's", own / lua, 0.25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    with rig() as bench:
        race = Race(bench, parser.parse_args().rounds, seconds=2)
        refused(race)
        forwarded(race)
    race.verdicts.exit()


if __name__ == "__main__":
    main()
