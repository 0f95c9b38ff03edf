"""Runs the built binary for clients that others wrote. `tests/run` builds it first."""

import json
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
import requests
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/gateway"
PASSWORD = "a long test password"


class Gateway:
    def __init__(self, folder, upstream, settings, tables):
        self.folder, self.config = folder, folder / "gateway.toml"
        top = f'listen = "127.0.0.1:0"\nupstream = {json.dumps(upstream)}\nadmin.listen = "127.0.0.1:0"\n'
        self.config.write_text(f'{top}identity.trusted_proxies = ["127.0.0.1"]\n{settings}\n')
        for name, content in tables.items():
            (folder / f"{name}.csv").write_text(content)
        self.log = folder / "output"
        with self.log.open("w") as output:
            self.process = subprocess.Popen([BINARY, "--config", self.config], stdout=output, stderr=output)

    def wait_until_ready(self):
        deadline = time.monotonic() + 30
        while not (link := re.search(r"first user: open (\S+) ", text := self.log.read_text())):
            assert self.process.poll() is None and time.monotonic() < deadline, text
            time.sleep(0.02)
        self.setup_link = link[1]
        self.dashboard = link[1].split("#")[0]
        self.url = re.search(r"listening on (\S+)", text)[1]
        self.address = self.url.split("//")[1]
        return self

    def add_user(self, role):
        """Returns the TOTP seed of a new user who is named after the role."""
        command = [BINARY, "admin", "add-user", role, "--role", role, "--password-stdin", "--config", self.config]
        uri = subprocess.run(command, input=PASSWORD, capture_output=True, text=True, check=True).stdout
        return re.search(r"secret=(\w+)", uri)[1]

    def get(self, path="/", key=None):
        return requests.get(self.url + path, headers={"X-API-Key": key}, timeout=30)

    def stop(self):
        self.process.kill()
        self.process.wait()


def totp(seed):
    return subprocess.check_output(["oathtool", "--totp", "--base32", seed], text=True).strip()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def redis_server(port):
    """The command that runs one."""
    return ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]


def eventually(happened):
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        with suppress(OSError):
            if happened():
                return
        time.sleep(0.05)
    pytest.fail("it did not happen")


@pytest.fixture
def serve(tmp_path, request):
    """Runs a server until the test ends, and waits for its port."""

    def serve(port, *command):
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=tmp_path)
        request.addfinalizer(lambda: (process.kill(), process.wait()))
        eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
        return process

    return serve


@pytest.fixture
def start(tmp_path):
    started = []

    def start(upstream="builtin:echo", settings="", **tables):
        started.append(Gateway(tmp_path, upstream, settings, tables))
        return started[-1].wait_until_ready()

    yield start
    for gateway in started:
        gateway.stop()


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[*quiet, "--no-proxy-server"])


@pytest.fixture
def page(browser, gateway):
    """Fails the test if a script throws, the content policy is broken, or anything comes from elsewhere."""
    context, faults = browser.new_context(locale="en-GB"), []
    page = context.new_page()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))
    page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
    page.on("request", lambda request: request.url.startswith(gateway.dashboard) or faults.append(request.url))
    yield page
    context.close()
    assert faults == []


@pytest.fixture(autouse=True)
def no_outbound_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
