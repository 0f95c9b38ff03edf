"""The questions of someone on call, answered in the dashboard alone."""

import json
import re
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest
import requests
from playwright.sync_api import expect

from conftest import PASSWORD, eventually, free_port, redis_server, totp
from pages import card, check, confirm, fill, log_in, press, row, visit

CLIENTS = "api_key,client_name,tier\nk,acme,small\nl,acme labs,small\nf,=1+1,large\n"
POLICIES = "id,endpoint,limit,layer,mode\nsearch,/search,3/hour,extra,\ntrial,,2/hour,trial,shadow\n"
TIERS = "tiers = { small.hour = 5, large.hour = 500 }\n"
A_TIME = r"since \d+ \w+ \d{4}, \d\d:\d\d:\d\d"


@pytest.fixture
def gateway(start):
    return start(settings=TIERS, clients=CLIENTS, rate_limit_policies=POLICIES)


def statuses(gateway, key, count=1, path="/"):
    return [gateway.get(path, key).status_code for _ in range(count)]


class TestOutages:
    @pytest.fixture
    def ports(self):
        return {"backend": free_port(), "redis": free_port()}

    @pytest.fixture
    def run(self, serve, ports):
        commands = {
            "backend": ["python3", "-m", "http.server", "--bind", "127.0.0.1", str(ports["backend"])],
            "redis": redis_server(ports["redis"]),
        }
        return lambda name: serve(ports[name], *commands[name])

    @pytest.fixture
    def servers(self, run, ports):
        return {name: run(name) for name in ports}

    @pytest.fixture
    def gateway(self, start, servers, ports):
        store = f'store = {{ url = "redis://127.0.0.1:{ports["redis"]}", timeout = "5s" }}\n'
        return start(f"http://127.0.0.1:{ports['backend']}", TIERS + store, clients=CLIENTS)

    @pytest.mark.parametrize(("name", "words"), [("backend", "has been down"), ("redis", "Redis has been unavailable")])
    def test_what_is_down_shows_with_its_time_until_it_is_back(self, page, gateway, servers, run, name, words):
        log_in(page, gateway, "viewer")
        notice = page.locator(".notice.bad")
        assert statuses(gateway, "f") == [200]
        expect(page.get_by_role("main")).to_contain_text("Healthy")
        expect(notice).to_have_count(0)
        killed = datetime.now(UTC)
        servers[name].kill()
        servers[name].wait()
        statuses(gateway, "f", 10)
        expect(notice).to_contain_text(re.compile(f"{words} {A_TIME}"))
        since = datetime.fromisoformat(notice.locator("time").get_attribute("datetime"))
        assert killed - timedelta(seconds=1) <= since <= datetime.now(UTC)
        check(page, f"{name}-down")
        run(name)
        eventually(
            lambda: statuses(gateway, "f") == [200] and page.wait_for_timeout(200) is None and not notice.count()
        )


def test_a_refusal_is_explained_and_mended_on_the_callers_page(page, gateway):
    log_in(page, gateway)
    assert statuses(gateway, "k", 5, "/search") + statuses(gateway, "k", 3) == [200] * 3 + [429] * 2 + [200, 200, 429]
    card(page, "Clients").get_by_role("link", name="acme", exact=True).click()
    refusals, keys = card(page, "Refusals"), card(page, "API keys")
    expect(row(refusals, "/search").get_by_role("cell")).to_contain_text(["search had no room at 3/hour", "429", "2"])
    expect(refusals).to_contain_text("tier:small had no room at 5/hour")
    expect(keys.locator("tbody tr")).to_have_count(1)

    press(keys, "Change")
    page.get_by_role("dialog").get_by_label("Tier").select_option("large")
    confirm(page, "Save")
    assert statuses(gateway, "k") + statuses(gateway, "k", 1, "/search") == [200, 429]
    press(page, "Reset counters")
    confirm(page, "Reset")
    assert statuses(gateway, "k", 1, "/search") == [200]

    for expires, status in ("2020-01-01", 401), ("never", 200):
        press(keys, "Change")
        fill(page, Expires=expires)
        confirm(page, "Save")
        assert statuses(gateway, "k") == [status]
    expect(row(refusals, "The key has expired")).to_contain_text("401")
    for action, status in ("Revoke", 401), ("Restore", 200):
        press(keys, action)
        confirm(page, action)
        assert statuses(gateway, "k") == [status]
    expect(refusals).to_contain_text("The key is revoked")


def test_last_months_usage_is_a_chart_and_a_csv_file(page, gateway):
    statuses(gateway, "k", 7), statuses(gateway, "f", 10)
    now = datetime.now(UTC)
    page.clock.set_system_time((now.replace(day=1) + timedelta(days=40)).timestamp())
    log_in(page, gateway, "viewer")
    visit(page, "Usage")
    expect(card(page, "By client")).to_contain_text("No requests in this month.")
    page.get_by_label("Month").select_option(label="Last month")
    expect(row(page, "acme").get_by_role("cell")).to_have_text(["acme", "", "5", "2"])
    expect(row(page, "acme").locator("rect")).to_have_attribute("width", "50")
    day = page.get_by_role("img", name="15 allowed and 2 refused, by day").locator("title")
    assert re.fullmatch(rf"{now.day} \w+: 15 allowed, 2 refused", day.text_content())
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert download.value.suggested_filename == f"usage-{now:%Y-%m}.csv"
    assert download.value.path().read_text().split() == ["client,allowed,refused,units", "'=1+1,10,0,0", "acme,5,2,0"]


def test_a_user_is_added_changed_and_removed(page, gateway):
    log_in(page, gateway)
    visit(page, "Access")
    expect(row(card(page, "Users"), "you").get_by_role("button")).to_have_count(0)
    press(page, "New user")
    fill(page, Name="night-shift", Password=PASSWORD)
    confirm(page, "Add")
    expect(page.get_by_role("img", name="QR code")).to_be_visible()
    check(page, "new-user")
    theirs = requests.Session()
    login = {"username": "night-shift", "password": PASSWORD, "totp": totp(page.locator(".notice code").inner_text())}
    assert theirs.post(f"{gateway.dashboard}admin/login", json=login).json()["role"] == "viewer"
    press(row(page, "night-shift"), "Change")
    page.get_by_role("dialog").get_by_label("Role").select_option("operator")
    confirm(page, "Save")
    assert theirs.get(f"{gateway.dashboard}admin/session").json()["role"] == "operator"
    press(row(page, "night-shift"), "Remove")
    confirm(page, "Remove")
    expect(row(page, "night-shift")).to_have_count(0)
    assert theirs.get(f"{gateway.dashboard}admin/session").status_code == 401


def test_a_token_is_made_changed_and_revoked_by_keyboard_alone(page, gateway):
    def tab_to(target):
        expect(target).to_be_visible()
        for _ in range(40):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"the keyboard does not reach {target}")

    def activate(role, name):
        tab_to(page.get_by_role(role, name=name, exact=True).last)
        page.keyboard.press("Enter")

    def status():
        return requests.get(
            f"{gateway.dashboard}admin/tokens", headers={"Authorization": f"Bearer {token}"}
        ).status_code

    log_in(page, gateway)
    activate("link", "Access")
    activate("button", "New token")
    page.keyboard.type("billing\n")
    token = page.get_by_text("gwt_").inner_text()
    assert status() == 403
    activate("button", "Change")
    tab_to(page.get_by_label("Role"))
    page.keyboard.type("a")
    activate("button", "Save")
    expect(row(page, "billing").locator(".badge")).to_have_text("admin")
    expect(page.get_by_role("button", name="Change")).to_be_focused()
    assert status() == 200
    activate("button", "Revoke")
    page.keyboard.type("no longer used\n")
    expect(card(page, "Automation tokens")).to_contain_text("There are no tokens.")
    assert status() == 401


def test_a_shadow_policy_lists_whom_it_would_have_refused(page, gateway):
    log_in(page, gateway, "viewer")
    assert statuses(gateway, "f", 6, "/report") + statuses(gateway, "k", 3) + statuses(gateway, "l", 2) == [200] * 11
    for view in "Overview", "Policies":
        visit(page, view)
        page.get_by_role("link", name="trial").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Shadow policy trial")
        expect(card(page, "Clients").locator("td:not(:last-child)")).to_have_text(["=1+1", "4", "acme", "1"])
        expect(card(page, "Endpoints").locator("td:not(:last-child)")).to_have_text(["/report", "4", "/", "1"])


def test_a_button_sends_a_test_alert(page, gateway, request):
    received = []

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    server = HTTPServer(("127.0.0.1", 0), Webhook)
    Thread(target=server.serve_forever, daemon=True).start()
    request.addfinalizer(server.shutdown)
    log_in(page, gateway)
    visit(page, "Alerts")
    press(page, "Send a test alert")
    expect(page.get_by_role("main")).to_contain_text("There is no webhook; set alerts.webhook")
    with gateway.config.open("a") as settings:
        settings.write(f'alerts.webhook = "http://127.0.0.1:{server.server_port}/"\n')
    visit(page, "Policies")
    press(page, "Reload now")
    expect(page.get_by_role("main")).to_contain_text("The files were reloaded.")
    visit(page, "Alerts")
    press(page, "Send a test alert")
    expect(page.get_by_role("main")).to_contain_text("The webhook took the test alert.")
    assert [alert["type"] for alert in received] == ["test"]


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_every_page_and_dialog_passes_axe_and_fits(page, gateway, width, scheme):
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    page.goto(gateway.dashboard)
    expect(page.get_by_role("heading")).to_have_text("There is no user yet")
    check(page, f"{width}-entrance")
    log_in(page, gateway)
    statuses(gateway, "k", 5, "/search"), statuses(gateway, "k", 9), statuses(gateway, "f", 12)
    views = [link.get_attribute("href")[2:] for link in page.get_by_role("navigation").get_by_role("link").all()]
    assert {"usage", "access"} < set(views)
    for view in [*views, "clients/acme", "policies/trial"]:
        page.goto(f"{gateway.dashboard}#/{view}")
        expect(page.locator("nav [aria-current]")).to_have_attribute("href", f"#/{view.split('/')[0]}")
        expect(page.locator("main table, main .empty").first).to_be_visible()
        expect(card(page, "Counters")).to_have_count(int(view == "clients/acme"))
        check(page, f"{width}-{view.replace('/', '-')}")
        for opener in page.get_by_role("button", name=re.compile("^New ")).all():
            opener.click()
            check(page, f"{width}-{opener.inner_text().replace(' ', '-').lower()}")
            page.keyboard.press("Escape")
