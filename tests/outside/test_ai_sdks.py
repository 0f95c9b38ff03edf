"""The providers' own SDKs, with only the base URL and the key changed, against a scripted backend."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anthropic
import openai
import pytest

ASKED = {"model": "small", "max_tokens": 500, "messages": [{"role": "user", "content": "Say hello"}]}
OPENAI_USAGE = {"prompt_tokens": 21, "completion_tokens": 8, "total_tokens": 29}
ANTHROPIC_USAGE = {"input_tokens": 5, "cache_read_input_tokens": 16, "output_tokens": 1}


def chat(asked):
    if not asked.get("stream"):
        return {"choices": [{"index": 0, "message": {"role": "assistant", "content": "Hello"}}], "usage": OPENAI_USAGE}
    usage = [{"choices": [], "usage": OPENAI_USAGE}] if asked.get("stream_options", {}).get("include_usage") else []
    return [{"choices": [{"index": 0, "delta": {"content": "Hello"}}]}, *usage, "[DONE]"]


def responses(asked):
    whole = {"status": "completed", "output": [], "usage": {"input_tokens": 21, "output_tokens": 9, "total_tokens": 30}}
    return [{"type": "response.completed", "response": whole}] if asked.get("stream") else whole


def messages(asked):
    message = {"id": "m", "type": "message", "role": "assistant", "model": "small", "content": []}
    if not asked.get("stream"):
        return {**message, "usage": ANTHROPIC_USAGE}
    return [
        {"type": "message_start", "message": {**message, "usage": ANTHROPIC_USAGE}},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 14}},
        {"type": "message_stop"},
    ]


def event(data):
    if isinstance(data, str):
        return f"data: {data}\n\n"
    name = f"event: {data['type']}\n" if "type" in data else ""
    return f"{name}data: {json.dumps(data)}\n\n"


class Provider(BaseHTTPRequestHandler):
    def do_POST(self):
        script = {"completions": chat, "responses": responses, "messages": messages}[self.path.split("/")[-1]]
        reply = script(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        is_stream = isinstance(reply, list)
        self.send_response(200)
        self.send_header("Content-Type", "text/event-stream" if is_stream else "application/json")
        self.end_headers()
        for piece in map(event, reply) if is_stream else [json.dumps(reply)]:
            self.wfile.write(piece.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def limited(start):
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        upstream = f"http://127.0.0.1:{server.server_port}"
        settings = (
            'identity.api_key_header = ["Authorization", "X-API-Key"]\n'
            f'route = [{{ endpoint = "/v1/*", upstream = "{upstream}", ask_for_usage = true }}]'
        )
        yield lambda limit: start(
            settings=settings,
            clients="api_key,client_name,tier\nours,search,enterprise\n",
            rate_limit_policies=f"limit,cost,layer\n{limit},tokens,tokens\n",
        )
        server.shutdown()


def used(gateway):
    limits = gateway.get("/_gateway/quota", "ours").json()["limits"]
    return next(100_001 - limit["remainingRequests"] for limit in limits if limit["maxRequests"] == 100_001)


def test_the_charge_is_the_usage_that_the_sdk_reports(limited):
    gateway = limited("100001/day")
    gpt = openai.OpenAI(base_url=gateway.url + "/v1", api_key="ours")
    claude = anthropic.Anthropic(base_url=gateway.url, api_key="ours")

    def streamed_message():
        with claude.messages.stream(**ASKED) as stream:
            return stream.get_final_message()

    with_usage = {"stream": True, "stream_options": {"include_usage": True}}
    for call in (
        lambda: gpt.chat.completions.create(**ASKED),
        lambda: list(gpt.chat.completions.create(**ASKED, **with_usage))[-1],
        lambda: gpt.responses.create(model="small", input="Say hello"),
        lambda: list(gpt.responses.create(model="small", input="Say hello", stream=True))[-1].response,
        lambda: claude.messages.create(**ASKED),
        streamed_message,
    ):
        before, usage = used(gateway), call().usage
        if isinstance(usage, anthropic.types.Usage):
            assert used(gateway) - before == usage.input_tokens + usage.cache_read_input_tokens + usage.output_tokens
        else:
            assert used(gateway) - before == usage.total_tokens

    before = used(gateway)
    assert [chunk.choices[0].delta.content for chunk in gpt.chat.completions.create(**ASKED, stream=True)] == ["Hello"]
    assert used(gateway) - before == OPENAI_USAGE["total_tokens"]


@pytest.mark.parametrize("sdk", [openai, anthropic])
@pytest.mark.parametrize("window", ["2s", "day"])
def test_the_sdk_waits_for_a_short_refusal_and_gives_up_on_a_long_one(limited, sdk, window):
    gateway = limited(f"510/{window}")
    if sdk is openai:
        create = openai.OpenAI(base_url=gateway.url + "/v1", api_key="ours", max_retries=1).chat.completions.create
    else:
        create = anthropic.Anthropic(base_url=gateway.url, api_key="ours", max_retries=1).messages.create
    started = time.monotonic()
    create(**ASKED)
    if window == "2s":
        assert create(**ASKED).usage and time.monotonic() - started >= 1.9
        return
    with pytest.raises(sdk.RateLimitError, match="(?i)rate limit") as refusal:
        create(**ASKED)
    assert refusal.value.response.request.headers["x-stainless-retry-count"] == "0"
