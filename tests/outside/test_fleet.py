"""Three gateways with read-only folders, administered through a round-robin nginx."""

import pytest
from playwright.sync_api import expect

from conftest import PASSWORD, Gateway, eventually, free_port, redis_server, totp
from pages import card, check, confirm, fill, press, row, visit


@pytest.fixture
def fleet(tmp_path, monkeypatch, request, serve):
    """The gateways, and the address of the balancer before their admin ports."""

    monkeypatch.setenv("GATEWAY_MASTER_KEY", "01" * 32)
    redis, balancer, gateways = free_port(), free_port(), []
    serve(redis, *redis_server(redis))
    for name in "edge-1", "edge-2", "edge-3":
        folder = tmp_path / name
        folder.mkdir()
        settings = (
            f'state_dir = "../state-{name}"\nfleet.name = "{name}"\n'
            f'store = {{ url = "redis://127.0.0.1:{redis}", timeout = "5s" }}\n'
            "tiers = { small.hour = 100, large.hour = 5000 }\nidentity.require_identity = true"
        )
        gateways.append(Gateway(folder, "builtin:echo", settings, {}))
        request.addfinalizer(gateways[-1].stop)
        gateways[-1].config.chmod(0o444)
        folder.chmod(0o555)
        gateways[-1].wait_until_ready()
    servers = "".join(f"server {gateway.dashboard.split('/')[2]};" for gateway in gateways)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    temporary = "".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; error_log stderr; events {{}}"
        f"http {{ access_log off; {temporary} upstream admins {{ {servers} }}"
        f"server {{ listen 127.0.0.1:{balancer}; location / {{ proxy_pass http://admins; }} }} }}"
    )
    serve(balancer, "nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf")
    return gateways, f"http://127.0.0.1:{balancer}/"


def test_a_key_is_made_used_changed_and_revoked_through_a_balancer(browser, fleet):
    gateways, address = fleet
    page, faults = browser.new_page(locale="en-GB"), []
    page.on("pageerror", lambda error: faults.append(error))
    seed = gateways[0].add_user("admin")
    page.goto(address)
    fill(page, User_name="admin", Password=PASSWORD, Authenticator_code=totp(seed))
    page.keyboard.press("Enter")
    visit(page, "Fleet")
    for name in "edge-1", "edge-2", "edge-3":
        expect(row(page, name)).to_contain_text("in step")
    expect(page.get_by_text("Every gateway has the same files.")).to_be_visible()
    check(page, "fleet")

    visit(page, "Clients")
    expect(card(page, "API keys")).to_contain_text("There are no keys")
    press(page, "New key")
    fill(page, Client="newcomer")
    confirm(page, "Make the key")
    key, admitted = page.get_by_text("gwk_").inner_text(), []

    def limit_everywhere(limit):
        replies = [gateway.get(key=key) for gateway in gateways]
        admitted.extend(reply for reply in replies if reply.ok)
        return all(reply.headers.get("X-RateLimit-Limit") == limit for reply in replies)

    eventually(lambda: limit_everywhere("100"))
    expect(row(page, "newcomer")).to_contain_text("fleet record")
    press(row(page, "newcomer"), "Change")
    page.get_by_role("dialog").get_by_label("Tier").select_option("large")
    confirm(page, "Save")
    eventually(lambda: limit_everywhere("5000"))

    page.get_by_role("link", name="newcomer").click()
    usage = card(page, "The last 24 hours")
    expect(usage).to_contain_text("whole fleet")
    expect(usage.get_by_role("cell", name=str(len(admitted)), exact=True)).to_be_visible(timeout=30_000)

    visit(page, "Clients")
    press(row(page, "newcomer"), "Revoke")
    confirm(page, "Revoke")
    eventually(lambda: all(gateway.get(key=key).status_code == 401 for gateway in gateways))
    assert faults == []
    assert all({path.name for path in gateway.folder.iterdir()} == {"gateway.toml", "output"} for gateway in gateways)
    page.close()
