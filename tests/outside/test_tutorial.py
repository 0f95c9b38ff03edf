"""Runs docs/tutorial.md. Each `sh` block is typed into one shell, and a `text` block after it is in its output."""

import os
import re
import subprocess

from playwright.sync_api import expect

from conftest import BINARY, PASSWORD, ROOT, eventually, free_port, totp
from pages import card, confirm, fill, press, visit


def assert_shows(output, sample):
    lines = (".*".join(map(re.escape, line.split("…"))) for line in sample.splitlines())
    assert re.search("(?s:.*?)".join(lines), output), f"expected\n{sample}\nin\n{output}"


def work_the_dashboard(browser, link):
    page = browser.new_page()
    page.goto(link)
    fill(page, User_name="me", Password=PASSWORD)
    press(page, "Continue")
    fill(page, Authenticator_code=totp(page.locator("code").inner_text()))
    press(page, "Finish")
    visit(page, "Clients")
    page.get_by_role("link", name="acme").click()
    expect(card(page, "Refusals")).to_contain_text("tier:trial had no room at 3/minute")
    press(card(page, "API keys"), "Change")
    page.get_by_role("dialog").get_by_label("Tier").select_option("paid")
    confirm(page, "Save")
    page.close()


def test_the_tutorial_does_what_it_says(browser, tmp_path, request):
    port, log = free_port(), tmp_path / "first-terminal"
    text = (ROOT / "docs/tutorial.md").read_text().replace(":8080", f":{port}")
    steps = re.findall(r"```sh\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.S)
    assert len(steps) == 10
    terminal = {
        "env": {**os.environ, "PATH": f"{BINARY.parent}:{os.environ['PATH']}"},
        "text": True,
        "stderr": subprocess.STDOUT,
    }
    shell = subprocess.Popen(["bash", "-e"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=tmp_path, **terminal)
    request.addfinalizer(shell.kill)

    def type_in(commands):
        print(commands, "printf '\\nDONE\\n'", file=shell.stdin, flush=True)
        output = ""
        while (line := shell.stdout.readline()) != "DONE\n":
            assert line, f"{commands}\nfailed with\n{output}"
            output += line
        return output

    type_in(steps[0][0])
    settings = tmp_path / "tutorial/gateway.toml"
    settings.write_text(settings.read_text().replace(":8080", f":{port}").replace(":9090", ":0"))
    gateway = subprocess.Popen(steps[1][0].split(), stdout=log.open("w"), cwd=settings.parent, **terminal)
    request.addfinalizer(lambda: (gateway.kill(), gateway.wait()))
    eventually(lambda: "first user:" in log.read_text())
    assert_shows(log.read_text(), steps[1][1])

    for commands, sample in steps[2:-1]:
        reloads = log.read_text().count("configuration reloaded")
        assert_shows(type_in(commands), sample)
        if commands.startswith("cat >"):
            eventually(lambda before=reloads: log.read_text().count("configuration reloaded") > before)
    work_the_dashboard(browser, re.search(r"first user: open (\S+)", log.read_text())[1])
    assert_shows(type_in(steps[-1][0]), steps[-1][1])
