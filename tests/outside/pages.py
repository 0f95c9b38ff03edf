"""Ways to work the dashboard."""

import os

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from conftest import PASSWORD, totp

expect.set_options(timeout=20_000)


def fill(scope, **fields):
    for label, text in fields.items():
        scope.get_by_label(label.replace("_", " "), exact=True).fill(text)


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row(scope, text):
    return scope.get_by_role("row").filter(has_text=text)


def visit(page, view):
    page.get_by_role("navigation").get_by_role("link", name=view).click()
    expect(page.get_by_role("heading", level=1)).to_contain_text(view)


def confirm(page, name):
    press(page.get_by_role("dialog"), name)
    expect(page.get_by_role("dialog")).to_have_count(0)


def log_in(page, gateway, role="admin"):
    seed = gateway.add_user(role)
    page.goto(gateway.dashboard)
    fill(page, User_name=role, Password=PASSWORD, Authenticator_code=totp(seed))
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("Overview")


def check(page, name):
    """Axe finds nothing serious, and the page fits. Also saves a picture, if SCREENSHOTS names a folder."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True, caret="initial")
    violations = Axe().run(page).response["violations"]
    serious = [fault for fault in violations if fault["impact"] in ("serious", "critical")]
    assert [
        (name, fault["id"], node["html"], node["failureSummary"]) for fault in serious for node in fault["nodes"]
    ] == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"], name
