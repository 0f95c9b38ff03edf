"""The deployment page's commands, typed into a Debian that has booted with systemd."""

import shutil
import subprocess
from pathlib import Path

import pytest

from steps import BINARIES, CHECKOUTS, WORK, admitted_under_load, block, curl, eventually, run

SETTINGS = "/etc/gateway/gateway.toml"


class Machine:
    def __init__(self, root):
        run("cp", "--archive", WORK / "debian", root)
        for release, checkout in CHECKOUTS.items():
            shutil.copytree(checkout / "deploy", root / release / "deploy")
            run("install", "-D", BINARIES[release], root / release / "target/release/gateway")
        options = ["--boot", "--private-network", "--register=no", "--keep-unit", "--console=passive"]
        self.nspawn = subprocess.Popen(["systemd-nspawn", *options, "--directory", root], stdin=subprocess.DEVNULL)

    def init(self):
        children = Path(f"/proc/{self.nspawn.pid}/task/{self.nspawn.pid}/children").read_text().split()
        return next((pid for pid in children if Path(f"/proc/{pid}/root/run/systemd/private").exists()), None)

    def __call__(self, commands, release="this"):
        environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"}
        shell = ["bash", "-ec", f"cd /{release}\n{commands}"]
        return run("nsenter", "--all", "--root", "--target", self.init(), *shell, env=environment)

    def add_tier(self, limit):
        self(f"printf '[tiers]\\nbasic.day = {limit}\\n' >> {SETTINGS}; systemctl reload gateway")


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path / "root")
    try:
        eventually(machine.init)
        machine("systemctl is-system-running --wait || true")
        yield machine
        print(machine("journalctl --no-pager -u gateway"))
    finally:
        machine.nspawn.terminate()
        machine.nspawn.wait(60)
        shutil.rmtree(tmp_path / "root")


def test_a_first_start_a_key_a_reload_and_restarts_under_load(machine):
    machine(block("gateway init"))
    eventually(lambda: "#setup=" in machine("journalctl -u gateway"))
    assert machine(curl(8080)) == "200 60 59"
    key = machine(block("keys add"))
    assert machine(curl(8080, key)) == "200 5 4"
    machine("echo 'a long password' | gateway admin add-user ops --role admin --password-stdin --config /etc/gateway")
    machine("gateway keys rotate-master --config /etc/gateway")
    assert (
        machine("find /etc/gateway /var/lib/gateway -name master.key -o ! -user gateway")
        == "/var/lib/gateway/master.key"
    )

    machine.add_tier(100_000)
    eventually(lambda: machine(curl(8080, key)).startswith("200 100000"))
    remaining = int(machine(curl(8080, key)).split()[2])
    machine(block("gateway.socket"))
    restarts = "for time in 1 2 3; do systemctl restart gateway; sleep 1; done"
    assert admitted_under_load(machine, 8080, key, restarts) == remaining


@pytest.mark.parametrize("has_second_key", [False, True])
def test_an_upgrade_keeps_keys_and_counts(machine, has_second_key):
    machine(block("gateway init", "first"), "first")
    machine.add_tier(10)
    keys = [machine("gateway keys add acme --tier basic --config /etc/gateway --state-dir /var/lib/gateway")]
    eventually(lambda: machine(curl(8080, keys[0])) == "200 10 9")
    if has_second_key:
        # The first release makes another master key only while it has to open no sealed value.
        machine("cp /etc/gateway/clients.csv /root; sed -i /acme/d /etc/gateway/clients.csv")
        keys.append(machine("gateway keys add acme --tier basic --config /etc/gateway"))
        machine("grep acme /root/clients.csv >> /etc/gateway/clients.csv; ! systemctl restart gateway")
        remedy = "cat /etc/gateway/state/master.key >> /var/lib/gateway/master.key"
        assert remedy in (CHECKOUTS["this"] / "docs/upgrading.md").read_text()
        machine(f"{remedy}; systemctl reset-failed gateway")
    machine(block("gateway check"))
    keys.append(machine(block("keys add")))
    machine("gateway keys rotate-master --config /etc/gateway; systemctl restart gateway")
    assert [machine(curl(8080, key)) for key in keys] == [f"200 10 {8 - spent}" for spent in range(len(keys))]
