"""Real replies of the admin API are held to its OpenAPI document, by schemathesis."""

import hypothesis
import pytest
import requests
import schemathesis
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from conftest import PASSWORD, free_port, redis_server, totp

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
CLIENTS = "api_key,client_name,tier,expires\nk,acme,basic,2068-01-01\n"
POLICIES = "id,endpoint,limit,layer,mode,cost\nsearch,/search,4/hour,a,,2\ntrial,,1/hour,b,shadow,\n"
NAMES = {"client": "acme", "tier": "basic", "policy": "trial", "type": "blocked", "version": "2", "name": "ann"}
CHANGES = [
    ("POST /admin/users", {"name": "ann", "role": "viewer", "password": PASSWORD}),
    ("PATCH /admin/users/{name}", {"role": "operator"}),
    ("POST /admin/blocks", {"source": "192.0.2.1", "duration": "1h", "unknown": 1}),
    ("POST /admin/allowlist/add", {"ip": "192.0.2.2", "expires": "2068-01-01"}),
    ("POST /admin/blocklist/add", {"ip": "192.0.2.3"}),
    ("POST /admin/clients", {"clientName": "bob", "tier": "free", "signing": True}),
    ("PATCH /admin/clients", {"clientName": "bob", "tier": "basic"}),
    ("DELETE /admin/clients", {"clientName": "bob"}),
    ("PUT /admin/policies/{id}", {"endpoint": "/new", "limit": "5/min"}),
    ("PUT /admin/rate-limits/tier/{tier}", {"minute": 60}),
    ("PUT /admin/error-messages/{type}", {"messageTemplate": "No"}),
    ("PUT /admin/error-messages/contact-email", {"email": "help@example.com"}),
    ("POST /admin/explain", {"method": "GET", "path": "/search", "client": "acme"}),
    ("POST /admin/policies/validate", None),
    ("POST /admin/alerts/test", None),
]
UNDOINGS = [
    ("DELETE /admin/users/{name}", {}),
    ("DELETE /admin/blocks", {"source": "192.0.2.1"}),
    ("DELETE /admin/allowlist/remove", {"ip": "192.0.2.2"}),
    ("DELETE /admin/blocklist/remove", {"ip": "192.0.2.3"}),
    ("POST /admin/clients/restore", {"clientName": "bob"}),
    ("DELETE /admin/policies/{id}", {}),
    ("POST /admin/error-messages/{type}/reset", {}),
    ("POST /admin/rate-limits/{client}/reset", {}),
    ("POST /admin/policies/reload", {}),
    ("POST /admin/policies/rollback", {}),
    ("POST /admin/logout", {}),
]


class Api:
    def __init__(self, gateway):
        self.url, token = gateway.dashboard.rstrip("/"), gateway.setup_link.split("setup=")[1]
        user = {"username": "first", "password": PASSWORD}
        begun = requests.post(f"{self.url}/admin/setup", json={"token": token, **user})
        done = requests.post(
            f"{self.url}/admin/setup", json={"token": token, **user, "totp": totp(begun.json()["secret"])}
        )
        self.headers = {"Authorization": f"Bearer {done.json()['token']}"}
        self.document = requests.get(f"{self.url}/admin/openapi.json", headers=self.headers).json()
        self.schema = schemathesis.openapi.from_dict(self.document)
        self.routes = [f"{method.upper()} {path}" for path, item in self.document["paths"].items() for method in item]
        for reply in begun, done:
            self.operation("POST /admin/setup").validate_response(reply)
        self.answered = {"POST /admin/setup"}

    def operation(self, route):
        method, path = route.split()
        return self.schema[path][method]

    def succeed(self, route, body=None, query=None, id="new"):
        method, path = route.split()
        target = self.url + path.format(id=id, **NAMES)
        reply = requests.request(method, target, json=body, params=query, headers=self.headers, timeout=30)
        assert reply.status_code == 200, (route, reply.text)
        self.operation(route).Case(path_parameters={"id": id, **NAMES}).validate_response(reply, checks=CHECKS)
        self.answered.add(route)
        return reply


@pytest.fixture(params=["alone", "fleet"])
def gateway(start, serve, request, monkeypatch):
    settings = ""
    if request.param == "fleet":
        monkeypatch.setenv("GATEWAY_MASTER_KEY", "01" * 32)
        redis = free_port()
        serve(redis, *redis_server(redis))
        settings = f'store = {{ url = "redis://127.0.0.1:{redis}", timeout = "5s" }}\nfleet.name = "edge"'
    gateway = start(
        settings=settings,
        clients=CLIENTS,
        rate_limit_policies=POLICIES,
        client_cidr="client_name,cidr_range\nacme,198.51.100.0/24\n",
    )
    assert [gateway.get("/search", "k").status_code for _ in range(3)] == [200, 200, 429]
    gateway.is_in_fleet = bool(settings)
    return gateway


def test_every_route_gives_a_success_that_fits_its_schema(gateway):
    api = Api(gateway)
    with gateway.config.open("a") as settings:
        settings.write(f'alerts.webhook = "{gateway.url}/hook"\n')
    api.succeed("POST /admin/policies/reload")
    login = {"username": "viewer", "password": PASSWORD, "totp": totp(gateway.add_user("viewer"))}
    api.succeed("POST /admin/login", login)
    token = api.succeed("POST /admin/tokens", {"name": "a", "role": "viewer"}).json()["id"]
    api.succeed("PATCH /admin/tokens/{id}", {"name": "b"}, id=token)
    for route, body in CHANGES:
        api.succeed(route, body)
    offered = {route for route in api.routes if gateway.is_in_fleet or route != "GET /admin/fleet"}
    for route in sorted(route for route in offered if route.startswith("GET")):
        api.succeed(route)
    for route in "GET /admin/usage", "GET /admin/usage/clients":
        api.succeed(route, query={"format": "csv"})
    api.succeed("DELETE /admin/tokens/{id}", id=token)
    for route, body in UNDOINGS:
        api.succeed(route, body)
    assert api.answered == offered

    for route in api.routes:
        for status, reply in api.operation(route).definition.raw["responses"].items():
            shapes = [content["schema"] for content in reply["content"].values()]
            assert shapes and {} not in shapes, (route, status)


def test_generated_calls_get_replies_that_fit(gateway, tmp_path):
    hypothesis.configuration.set_hypothesis_home_dir(tmp_path / "hypothesis")
    api = Api(gateway)
    for route in sorted(set(api.routes) - {"POST /admin/logout"}):

        @hypothesis.settings(
            max_examples=8,
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(hypothesis.HealthCheck),
            phases=[hypothesis.Phase.generate],
        )
        @hypothesis.given(case=api.operation(route).as_strategy())
        def fits(case):
            case.call_and_validate(base_url=api.url, headers=api.headers, checks=CHECKS)

        fits()


def test_a_reply_that_lacks_a_field_would_be_noticed(gateway):
    api = Api(gateway)
    reply = api.succeed("GET /admin/refusals/{client}")
    reply._content = reply.content.replace(b'"lastAt"', b'"last"')
    with pytest.raises(BaseException, match="lastAt"):
        api.operation("GET /admin/refusals/{client}").validate_response(reply)
