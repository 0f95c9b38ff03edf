"""What both kinds of deployment test need."""

import os
import re
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = Path(os.environ["WORK"])
CHECKOUTS = {"this": ROOT, "first": WORK / "first-release"}
BINARIES = {"this": os.environ["GATEWAY_BINARY"], "first": os.environ["FIRST_RELEASE_BINARY"]}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def block(holding, release="this"):
    """The first block of commands on the deployment page that holds this text."""
    page = (CHECKOUTS[release] / "docs/deployment.md").read_text()
    return next(commands for commands in re.findall(r"```sh\n(.*?)```", page, re.S) if holding in commands)


def eventually(happened):
    deadline = time.monotonic() + 60
    while not happened():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.2)


def curl(port, key=""):
    """Prints the status, the limit and what remains of it."""
    shown = "%{http_code} %header{x-ratelimit-limit} %header{x-ratelimit-remaining}"
    return f"curl -s --noproxy '*' -m 5 -o /dev/null -w '{shown}' -H 'X-API-Key:{key}' http://127.0.0.1:{port}/ || true"


def admitted_under_load(shell, port, key, disturbance):
    """Runs wrk for 12 s, and `disturbance` meanwhile. No request may be lost, and some must be refused."""
    load = f"wrk -t1 -c16 -d12s --timeout 10s -H 'X-API-Key: {key}' http://127.0.0.1:{port}/"
    report = shell(f"{load} & sleep 1; {disturbance}; wait")
    print(report)
    assert "Socket errors" not in report
    sent, refused = (int(re.search(pattern, report)[1]) for pattern in (r"(\d+) requests in", r"responses: (\d+)"))
    return sent - refused
