import uuid
from datetime import datetime, timedelta

import pytest
import requests
from http_message_signatures import HTTPMessageSigner, HTTPSignatureKeyResolver, algorithms

SECRET = "a signing secret for the tests"
PARTS = ("@method", "@authority", "@path", "@query")


class Keys(HTTPSignatureKeyResolver):
    def resolve_private_key(self, key_id):
        return SECRET.encode()


@pytest.fixture
def gateway(start):
    return start(clients=f"api_key,client_name,tier,signing_secret\nk,acme,enterprise,{SECRET}\n")


def signed(gateway, parts=PARTS, **options):
    body = b'{"amount":10}'
    request = requests.Request("POST", f"{gateway.url}/pay?to=a%20b", data=body, headers={"X-API-Key": "k"}).prepare()
    signer = HTTPMessageSigner(signature_algorithm=algorithms.HMAC_SHA256, key_resolver=Keys())
    signer.sign(
        request, covered_component_ids=parts, nonce=uuid.uuid4().hex, **{"key_id": "acme", "body": body, **options}
    )
    return request


def send(request):
    with requests.Session() as session:
        return session.send(request, timeout=30)


def refusal(request):
    reply = send(request)
    return reply.status_code, reply.json()["error"]["code"]


@pytest.mark.parametrize("parts", [PARTS, ("@method", "@authority", "@target-uri")])
def test_a_signed_request_passes_whole_and_only_once(gateway, parts):
    request = signed(gateway, parts)
    assert send(request).json()["body"] == '{"amount":10}'
    assert refusal(request) == (401, "INVALID_SIGNATURE")


@pytest.mark.parametrize(
    "alter",
    [
        lambda request: setattr(request, "method", "PUT"),
        lambda request: setattr(request, "url", request.url.replace("/pay", "/refund")),
        lambda request: setattr(request, "url", request.url.replace("a%20b", "mallory")),
        lambda request: setattr(request, "body", b'{"amount":99}'),
        lambda request: request.headers.update(Host="other.test"),
        lambda request: request.headers.pop("Signature"),
    ],
)
def test_an_altered_request_fails(gateway, alter):
    request = signed(gateway)
    alter(request)
    assert refusal(request) == (401, "INVALID_SIGNATURE")


def test_a_stale_misnamed_or_partial_signature_fails(gateway):
    old = datetime.now() - timedelta(minutes=6)
    for request in signed(gateway, created=old), signed(gateway, key_id="other"), signed(gateway, body=None):
        assert refusal(request) == (401, "INVALID_SIGNATURE")
