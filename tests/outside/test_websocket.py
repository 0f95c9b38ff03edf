import os
import queue
import threading

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve


@pytest.fixture
def backend():
    closings = queue.Queue()

    def echo(socket):
        socket.send("the server speaks first")
        try:
            for message in socket:
                socket.send(message)
        finally:
            closings.put((socket.close_code, socket.close_reason))

    with serve(echo, "127.0.0.1", 0, subprotocols=["chat"], max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.socket.getsockname()[1]}", closings


def open_socket(gateway):
    return connect(f"ws://{gateway.address}/chat", subprotocols=["chat"], max_size=None, proxy=None)


def test_messages_pings_and_the_close_pass_and_only_the_handshake_counts(start, backend):
    gateway = start(backend[0], rate_limit_policies="limit\n1/hour\n")
    with open_socket(gateway) as socket:
        assert (socket.subprotocol, socket.response.headers["X-RateLimit-Remaining"]) == ("chat", "0")
        assert socket.recv(30) == "the server speaks first"
        for message in "héllo", b"", os.urandom(5_000_000):
            socket.send(message)
            assert socket.recv(30) == message
        assert socket.ping().wait(30)
        socket.close(1001, "bye")
    assert backend[1].get(timeout=30) == (1001, "bye")
    with pytest.raises(InvalidStatus) as refusal:
        open_socket(gateway)
    assert refusal.value.response.status_code == 429


def test_an_open_socket_holds_a_place_under_a_concurrency_limit(start, backend):
    gateway = start(backend[0], rate_limit_policies="limit,algorithm\n1,concurrency\n")
    with open_socket(gateway) as socket:
        socket.recv(30)
        assert gateway.get().status_code == 429
