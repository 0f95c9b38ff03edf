import re

import pytest
from playwright.sync_api import expect

from conftest import PASSWORD, totp
from pages import card, confirm, fill, log_in, press, row, visit

MARKUP = "<img src=x onerror=alert(1)> & <b>co"
CLIENTS = f"api_key,client_name,tier\nk,acme,plan\nm,{MARKUP},plan\n"
POLICIES = "id,endpoint,limit,layer,mode\n# keep me\nsearch,/search,5/hour,extra,\ntrial,,2/hour,extra,shadow\n"
VIEWS = ["Overview", "Clients", "Usage", "Blocks", "Lists", "Policies", "History", "Explain", "Alerts", "Audit"]


@pytest.fixture
def gateway(start):
    return start(settings="tiers.plan.hour = 10", clients=CLIENTS, rate_limit_policies=POLICIES)


def test_the_first_user_is_set_up_and_a_wrong_code_does_not_log_in(page, gateway):
    page.goto(gateway.dashboard)
    expect(page.get_by_role("heading")).to_have_text("There is no user yet")
    page.goto(gateway.setup_link)
    fill(page, User_name="first", Password=PASSWORD)
    press(page, "Continue")
    expect(page.get_by_role("img", name="QR code")).to_be_visible()
    code = totp(page.locator("code").inner_text())
    fill(page, Authenticator_code=code)
    press(page, "Finish")
    expect(card(page, "Clients")).to_contain_text("No requests in this time.")
    assert "setup" not in page.url
    page.reload()
    press(page, "Log out")
    fill(page, User_name="first", Password=PASSWORD, Authenticator_code=code)
    press(page, "Log in")
    expect(page.get_by_role("alert")).to_contain_text("A code works only once")


def test_counters_move_and_shadow_refusals_show(page, gateway):
    log_in(page, gateway)
    for sent in 1, 2, 3:
        gateway.get(key="k")
        expect(row(card(page, "Clients"), "acme")).to_contain_text(f"{sent} of 10 per hour")
    expect(card(page, "Clients")).to_contain_text("this gateway")
    expect(row(card(page, "Shadow policies"), "trial").get_by_role("cell")).to_have_text(["trial", "2", "1", "33.3%"])


def test_three_clicks_lead_from_a_spike_to_a_block_which_can_be_lifted(page, gateway):
    log_in(page, gateway, "operator")
    assert [gateway.get(key="k").status_code for _ in range(30)].count(429) == 20
    plot = page.get_by_role("slider")
    expect(plot.locator("path.refused")).to_have_attribute("d", re.compile(r"V(?!100)"))
    heights = [float(height) for height in re.findall(r"V([\d.]+)h", plot.locator("path.refused").get_attribute("d"))]
    plot.click(position={"x": plot.bounding_box()["width"] * heights.index(min(heights)) / len(heights), "y": 50})
    expect(page.get_by_role("heading", name="Busiest from")).to_be_visible()
    card(page, "Clients").get_by_role("link", name="acme").click()
    press(page, "Block")
    expect(page.get_by_role("main")).to_contain_text("Blocked by operator until")
    assert gateway.get(key="k").status_code == 403

    fill(page.locator("form:visible"), Reason="a mistake")
    press(page, "Unblock")
    press(page, "Reset counters")
    confirm(page, "Reset")
    assert gateway.get(key="k").status_code == 200
    visit(page, "Audit")
    expect(row(page, "block.remove")).to_contain_text("a mistake")


def test_an_invalid_edit_is_explained_and_a_valid_one_can_be_rolled_back(page, gateway):
    log_in(page, gateway)
    visit(page, "Policies")
    press(row(page, "search"), "Edit")
    fill(page, limit="100/s 50/min")
    press(page, "Save")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("50/minute allows fewer than 100/second")
    fill(page, limit="7/hour")
    confirm(page, "Save")
    file = gateway.folder / "rate_limit_policies.csv"
    assert file.read_text() == POLICIES.replace("5/hour", "7/hour")
    assert gateway.get("/search").headers["X-RateLimit-Limit"] == "7"

    visit(page, "History")
    expect(page.locator(".added")).to_contain_text("limit = 7/hour")
    press(row(page, "Version 1"), "Roll back to this")
    confirm(page, "Roll back")
    assert (file.read_text(), gateway.get("/search").headers["X-RateLimit-Limit"]) == (POLICIES, "5")

    file.write_text(POLICIES.replace("5/hour", "lots"))
    visit(page, "Overview")
    expect(page.get_by_role("main")).to_contain_text("rate_limit_policies.csv:3 limit")


def test_keys_lists_tiers_and_blocks_can_be_changed(page, gateway):
    log_in(page, gateway)
    visit(page, "Clients")
    expect(row(page, "acme")).to_be_visible()
    press(page, "New key")
    fill(page, Client="newcomer")
    confirm(page, "Make the key")
    key = page.get_by_text("gwk_").inner_text()
    visit(page, "Policies")
    press(row(card(page, "Tiers"), "plan"), "Edit")
    fill(page, hour="25")
    confirm(page, "Save")
    assert gateway.get(key=key).headers["X-RateLimit-Limit"] == "25"
    visit(page, "Clients")
    press(row(page, "newcomer"), "Revoke")
    confirm(page, "Revoke")
    assert gateway.get(key=key).status_code == 401
    press(row(page, "newcomer"), "Restore")
    confirm(page, "Restore")
    assert gateway.get(key=key).status_code == 200

    for view, title, label, add, remove in (
        ("Lists", "Blocklist", "Address_or_range", "Add", "Remove"),
        ("Blocks", "New block", "Who", "Block", "Unblock"),
    ):
        visit(page, view)
        fill(card(page, title), **{label: "127.0.0.0/8"})
        press(card(page, title), add)
        expect(row(page, "127.0.0.0/8")).to_be_visible()
        assert gateway.get().status_code == 403
        press(row(page, "127.0.0.0/8"), remove)
        confirm(page, remove)
        assert gateway.get().status_code == 200


def test_explain_shows_the_contest_with_live_counters(page, gateway):
    log_in(page, gateway, "viewer")
    visit(page, "Explain")
    fill(page, Path="/Search/", Headers="X-API-Key: k")
    press(page, "Explain")
    expect(page.get_by_role("main")).to_contain_text("ALLOWED Every limit has room")
    for _ in range(5):
        gateway.get("/search", "k")
    expect(page.get_by_role("main")).to_contain_text("LIMITED (429) Policy search has no room")
    expect(row(card(page, "Layer extra"), "search")).to_contain_text("5 of 5 per hour")


def test_a_client_named_with_markup_appears_as_text(page, gateway):
    log_in(page, gateway)
    for _ in range(9):
        gateway.get(key="m")
    card(page, "Clients").get_by_role("link", name=MARKUP).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    press(page, "Block")
    for view in "Overview", "Clients", "Blocks", "Alerts", "Audit":
        visit(page, view)
        expect(page.get_by_role("main")).to_contain_text(MARKUP)
        expect(page.locator("main img, main b")).to_have_count(0)


def test_a_viewer_gets_no_controls_and_every_view_fits_a_phone(page, gateway):
    page.set_viewport_size({"width": 360, "height": 700})
    log_in(page, gateway, "viewer")
    gateway.get(key="m")
    for view in reversed(VIEWS):
        visit(page, view)
        expect(page.locator("main table, main .empty").first).to_be_visible()
        assert set(page.locator("main button").all_inner_texts()) <= {"Open", "Validate the files", "Explain"}
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_chart_takes_the_keyboard_and_a_stopped_gateway_is_reported(page, gateway):
    log_in(page, gateway, "viewer")
    expect(page.get_by_role("heading", name="Busiest in the last minute")).to_be_visible()
    page.get_by_role("slider").press("ArrowLeft")
    expect(page.get_by_role("heading", name="Busiest from")).to_be_visible()
    page.keyboard.press("Escape")
    expect(page.get_by_role("heading", name="Busiest in the last minute")).to_be_visible()
    gateway.stop()
    expect(page.get_by_role("status")).to_contain_text("The gateway does not answer")


def test_a_policy_is_given_a_condition_and_a_cost_and_shows_its_units(page, gateway):
    log_in(page, gateway)
    visit(page, "Policies")
    press(row(page, "search"), "Edit")
    page.get_by_role("dialog").get_by_text("More", exact=True).click()
    fill(page, when="query:deep", cost="4")
    confirm(page, "Save")
    assert [gateway.get(target).status_code for target in ("/search?deep", "/search?deep", "/search")] == [
        200,
        429,
        200,
    ]
    expect(row(page, "search")).to_contain_text("when query:deep")
    expect(card(page, "Policies").get_by_role("columnheader", name="Units")).to_be_visible()
