//! Costs that the reply's body decides: reserved first, and settled however the exchange ends.

use crate::support::*;

const USAGE: &str = r#"{"usage":{"prompt_tokens":30,"completion_tokens":12},"billing":{"credits":7}}"#;
const PIECE: &str = r#"data: {"choices":[{"delta":{"content":"word"}}]}"#;

/// Sends the chunks in `X-Chunks`, in which `~` is a line break. With `X-Then` it cuts the reply or leaves it open.
fn model() -> Backend {
    Backend::scripted(|connection| {
        let request = connection.message()?;
        let status = request.field("X-Status").unwrap_or("200");
        connection.send(format!(
            "HTTP/1.1 {status} Done\r\nContent-Type: text/event-stream\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n"
        ));
        for chunk in request.field("X-Chunks").unwrap_or(USAGE).replace('~', "\n").split('|') {
            connection.send(format!("{:x}\r\n{chunk}\r\n", chunk.len()));
        }
        match request.field("X-Then") {
            Some("cut") => {}
            Some(_) => drop(connection.line()),
            None => drop(connection.send("0\r\n\r\n")),
        }
        Some(request)
    })
}

/// Its prompt is estimated at 10 tokens, so it reserves 100.
fn ask(gateway: &Gateway) -> Call {
    gateway.post("/v1/completions").json(json!({"prompt": "word".repeat(10), "max_tokens": 90, "stream": true}))
}

fn used(gateway: &Gateway) -> u64 {
    let limit = gateway.get("/_gateway/quota?method=POST").send().json()["limits"][0].take();
    limit["maxRequests"].as_u64().unwrap() - limit["remainingRequests"].as_u64().unwrap()
}

#[test]
fn each_cost_is_settled_with_each_algorithm_before_the_reply_ends() {
    let backend = model();
    on_both_stores(|redis| {
        let sent = ask(&Site::new("").start()).wire().split("\r\n\r\n").nth(1).unwrap().len();
        let bytes = (sent + USAGE.len()) as u64;
        let costs = [
            ("tokens", 42),
            ("input_tokens", 30),
            ("output_tokens", 12),
            ("reply:billing.credits", 7),
            ("bytes", bytes),
        ];
        for (cost, units) in costs {
            for algorithm in ["sliding_window", "fixed_window", "token_bucket", "leaky_bucket"] {
                let table = format!("id,limit,cost,algorithm\n{units},1000/day,{cost},{algorithm}\n");
                let gateway = Site::with_policies(&table).on(redis).before(&backend).start();
                assert_eq!(ask(&gateway).send().text(), USAGE);
                let left = gateway.get("/_gateway/quota").send().json()["remainingRequests"].as_u64().unwrap();
                assert_eq!(1000 + u64::from(algorithm == "leaky_bucket") - left, units, "{cost} {algorithm}");
            }
        }
    });
}

#[test]
fn reservations_hold_the_budget_while_replies_are_open() {
    let backend = model();
    on_both_stores(|redis| {
        let table = "id,limit,cost,layer\ntokens,350/hour,tokens,main\nrequests,50/hour,,second\n";
        let site = Site::with_policies(table).on(redis).before(&backend).with_admin();
        let gateway = site.start();
        let call = ask(&gateway).with("X-Chunks", format!("{PIECE}~~")).with("X-Then", "wait");
        let mut open = at_once(10, |_| {
            let mut connection = call.begin();
            (connection.head().unwrap(), connection)
        });
        assert_eq!(open.iter().filter(|(head, _)| head.status() == 200).count(), 3);
        let refusal = ask(&gateway).send();
        assert_eq!((refusal.number("retry-after-ms"), refusal.field("x-should-retry")), (HOUR, Some("false")));
        assert_eq!((gateway.get("/v1/models").status(), used(&gateway)), (200, 300));

        open.clear();
        let viewer = site.log_in(&gateway, "viewer");
        eventually(|| viewer.get("/admin/usage")["totals"]["units"] == 300);
        assert_eq!(used(&gateway), 300);
        let metrics = viewer.call("GET", "/metrics").send().text();
        assert!(metrics.contains("gateway_policy_units_total{policy=\"tokens\"} 300"), "{metrics}");
    });
}

#[test]
fn a_reply_without_usage_costs_by_how_it_ended() {
    let backend = model();
    let pieces = |count| format!("{PIECE}~~").repeat(count);
    let finished = format!("data: {USAGE}~~|data: [DONE]~~");
    for (status, chunks, then, units) in [
        (200, pieces(3), None, 13),
        (200, pieces(3), Some("cut"), 100),
        (200, pieces(120), Some("cut"), 130),
        (200, pieces(120), Some("wait"), 130),
        (200, format!("data: {USAGE}~~"), Some("wait"), 100),
        (200, finished, Some("wait"), 42),
        (200, r#"{"status":"queued"}"#.to_owned(), None, 100),
        (500, "{}".to_owned(), None, 0),
        (400, USAGE.to_owned(), None, 42),
    ] {
        let gateway = Site::with_policies("limit,cost\n1000/day,tokens\n").before(&backend).start();
        let call = ask(&gateway).with("X-Status", status).with("X-Chunks", &chunks);
        let (seen, mut connection) =
            (backend.seen().len(), then.iter().fold(call, |call, then| call.with("X-Then", then)).begin());
        let (_, mut length) = (connection.head(), 0);
        while length < chunks.replace('|', "").len() {
            length += connection.chunk().unwrap().len();
        }
        drop(connection);
        eventually(|| backend.seen().len() > seen && used(&gateway) == units);
    }
    let unreachable = format!("http://127.0.0.1:{}", free_port());
    let gateway = Site::with_policies("limit,cost\n1000/day,tokens\n").set("upstream", unreachable).start();
    assert_eq!((ask(&gateway).status(), used(&gateway)), (502, 0));
}

#[test]
fn a_long_request_passes_and_only_readable_codings_are_asked_for() {
    let backend = model();
    let site = Site::with_policies("limit,cost\n100000/day,input_tokens\n").set("matching.max_prompt", "100KiB");
    let gateway = site.before(&backend).start();
    let body = json!({"input": "word".repeat(50_000)});
    let reply = gateway.post("/").json(body.clone()).with("Accept-Encoding", "br, gzip;q=0.5, *").send();
    assert_eq!((reply.standing(), used(&gateway)), ((200, 100_000, 49_997), 30));
    eventually(|| !backend.seen().is_empty());
    assert_eq!((backend.seen()[0].field("Accept-Encoding"), backend.seen()[0].json()), (Some("gzip;q=0.5"), body));
}

#[test]
fn a_route_asks_for_usage_and_keeps_the_answer_and_the_gateways_key_to_itself() {
    let backend = model();
    let site = Site::example("ai-gateway").variable("OPENAI_URL", &backend.url()).variable("OPENAI_API_KEY", "theirs");
    let gateway = site.start();
    let call = gateway.post("/openai/v1/chat/completions").with("X-Goog-Api-Key", "example-search-key");
    let call = call.with("X-Chunks", format!("{PIECE}~~data: {USAGE}|~~data: [DONE]~~"));
    let reply = call.json(json!({"model": "o3-mini", "stream": true})).send();
    assert_eq!(reply.text(), format!("{PIECE}\n\ndata: [DONE]\n\n"));
    eventually(|| !backend.seen().is_empty());
    let seen = backend.seen().remove(0);
    assert_eq!(seen.json()["stream_options"]["include_usage"], true);
    assert_eq!((seen.field("Authorization"), seen.field("X-Goog-Api-Key")), (Some("Bearer theirs"), None));
    let quota = gateway.get("/_gateway/quota?method=POST").bearer("example-search-key").send().json();
    let left = |policy: &str| {
        let limit = quota["limits"].as_array().unwrap().iter().find(|limit| limit["policy"] == policy);
        limit.unwrap()["remainingRequests"].as_u64().unwrap() + 42
    };
    assert_eq!(["tokens-a-minute", "tokens-a-month", "dear-models"].map(left), [20_000, 50_000_000, 100_000]);
}
