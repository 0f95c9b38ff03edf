import os
import queue
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest


@pytest.fixture
def backend():
    cancelled = threading.Event()

    def echo(request, context):
        context.set_trailing_metadata([("served-by", "backend")])
        return request

    def fail_late(request, context):
        yield b"first"
        context.set_trailing_metadata([("detail-bin", b"\x00\xff")])
        context.abort(grpc.StatusCode.FAILED_PRECONDITION, "not today, señor")

    def endless(request, context):
        context.add_callback(cancelled.set)
        yield b"first"
        cancelled.wait(30)

    methods = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "FailLate": grpc.unary_stream_rpc_method_handler(fail_late),
        "Endless": grpc.unary_stream_rpc_method_handler(endless),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _: (text.upper() for text in requests)),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("Test", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"http://127.0.0.1:{port}", cancelled
    server.stop(0)


DIRECT = [("grpc.enable_http_proxy", 0)]


def channel_to(gateway):
    return grpc.insecure_channel(gateway.address, DIRECT)


def test_calls_streams_and_trailers_pass(start, backend):
    with channel_to(start(backend[0], rate_limit_policies="limit\n100/hour\n")) as channel:
        large = os.urandom(3_000_000)
        reply, call = channel.unary_unary("/Test/Echo").with_call(large, timeout=30)
        assert reply == large
        assert ("x-ratelimit-remaining", "99") in call.initial_metadata()
        assert ("served-by", "backend") in call.trailing_metadata()

        outbox = queue.Queue()
        chat = channel.stream_stream("/Test/Chat")(iter(outbox.get, None), timeout=30)
        for text in b"one", b"two":
            outbox.put(text)
            assert next(chat) == text.upper()
        outbox.put(None)
        assert (list(chat), chat.code()) == ([], grpc.StatusCode.OK)


def test_errors_in_trailers_arrive_whole_and_the_backend_sees_a_cancellation(start, backend):
    with channel_to(start(backend[0])) as channel:
        failing = channel.unary_stream("/Test/FailLate")(b"", timeout=30)
        assert next(failing) == b"first"
        assert (failing.code(), failing.details()) == (grpc.StatusCode.FAILED_PRECONDITION, "not today, señor")
        assert ("detail-bin", b"\x00\xff") in failing.trailing_metadata()
        assert channel.unary_unary("/Test/Absent").future(b"", timeout=30).code() == grpc.StatusCode.UNIMPLEMENTED

        endless = channel.unary_stream("/Test/Endless")(b"")
        assert next(endless) == b"first"
        endless.cancel()
        assert backend[1].wait(20)


def test_refusals_are_grpc_statuses(start, backend):
    tables = {"clients": "api_key,client_name,tier\nk,acme,free\n", "ip_blocklist": "192.0.2.1\n"}
    with channel_to(start(backend[0], rate_limit_policies="endpoint,limit\n/Test/*,1/hour\n", **tables)) as channel:

        def call(*metadata):
            return channel.unary_unary("/Test/Echo").future(b"x", timeout=30, metadata=metadata)

        assert call().code() == grpc.StatusCode.OK
        limited = call()
        assert limited.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        assert limited.details().startswith("Rate limit exceeded")
        assert 3500 < int(dict(limited.trailing_metadata())["retry-after"]) <= 3600
        assert call(("x-api-key", "wrong")).code() == grpc.StatusCode.UNAUTHENTICATED
        assert call(("x-forwarded-for", "192.0.2.1")).code() == grpc.StatusCode.PERMISSION_DENIED


def test_a_call_passes_over_tls(start, backend, tmp_path):
    options = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ["-out", tmp_path / "cert.pem", "-keyout", tmp_path / "key.pem"]
    subprocess.run(["openssl", *options.split(), *files], capture_output=True, check=True)
    gateway = start(backend[0], 'tls = { cert = "cert.pem", key = "key.pem" }')
    credentials = grpc.ssl_channel_credentials((tmp_path / "cert.pem").read_bytes())
    with grpc.secure_channel(gateway.address, credentials, DIRECT) as channel:
        assert channel.unary_unary("/Test/Echo")(b"secret", timeout=30) == b"secret"
