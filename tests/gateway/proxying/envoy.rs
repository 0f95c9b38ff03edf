//! Envoy's rate-limit service, called as Envoy calls it.

use bytes::Bytes;
use prost::Message as _;

use crate::support::*;

const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const OK: i32 = 1;
const OVER: i32 = 2;

#[derive(Clone, prost::Message)]
struct Question {
    #[prost(string, tag = "1")]
    domain: String,
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<Descriptor>,
    #[prost(uint32, tag = "3")]
    hits: u32,
}

#[derive(Clone, prost::Message)]
struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<Pair>,
    #[prost(message, optional, tag = "3")]
    hits: Option<u64>,
}

#[derive(Clone, prost::Message)]
struct Pair {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(prost::Message)]
struct Answer {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(message, repeated, tag = "2")]
    statuses: Vec<Status>,
    #[prost(string, tag = "5")]
    body: String,
}

#[derive(prost::Message)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(uint32, tag = "3")]
    remaining: u32,
}

/// From text like `a=1 b=2, c=3`, where commas part the descriptors.
fn question(text: &str) -> Question {
    let pair = |entry: &str| entry.split_once('=').map(|(key, value)| Pair { key: key.into(), value: value.into() });
    let descriptor = |text: &str| Descriptor { entries: text.split(' ').filter_map(pair).collect(), hits: None };
    Question { domain: "shop".into(), descriptors: text.split(',').map(descriptor).collect(), hits: 0 }
}

impl Question {
    fn framed(&self) -> Vec<u8> {
        [&[0][..], &(self.encoded_len() as u32).to_be_bytes(), &self.encode_to_vec()].concat()
    }

    /// The code of the whole, and each descriptor's code and what remains of its limit.
    fn ask(&self, gateway: &Gateway) -> (i32, Vec<(i32, u32)>) {
        let answer = call(gateway, self.framed()).unwrap();
        (answer.code, answer.statuses.iter().map(|status| (status.code, status.remaining)).collect())
    }
}

/// The error is a gRPC status.
fn call(gateway: &Gateway, body: Vec<u8>) -> Result<Answer, u16> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let socket = tokio::net::TcpStream::connect(gateway.address).await.unwrap();
        let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        let head = http::Request::post(format!("http://gateway{PATH}")).header("content-type", "application/grpc");
        let (reply, mut upload) = client.send_request(head.body(()).unwrap(), false).unwrap();
        upload.send_data(Bytes::from(body), true).unwrap();
        let (head, mut stream) = reply.await.unwrap().into_parts();
        if let Some(status) = head.headers.get("grpc-status") {
            return Err(status.to_str().unwrap().parse().unwrap());
        }
        let mut message = Vec::new();
        while let Some(chunk) = stream.data().await {
            message.extend(chunk.unwrap());
        }
        assert_eq!(stream.trailers().await.unwrap().unwrap()["grpc-status"], "0");
        Ok(Answer::decode(&message[5..]).unwrap())
    })
}

fn site(redis: Option<&Redis>) -> Site {
    let table =
        "id,limit,per,on_missing,layer\nusers,3/min,header:user,skip,a\nteams,5/min,header:team,skip,b\nall,unlimited";
    Site::new("upstream = \"none\"").policies(table).on(redis)
}

#[test]
fn a_call_is_charged_all_or_nothing_and_once_for_each_counter() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        let ask = |text| question(text).ask(&gateway);
        assert_eq!(ask("user=ann, team=red, user=ann team=red"), (OK, vec![(OK, 2), (OK, 4), (OK, 2)]));
        assert_eq!([ask("user=ann").0, ask("user=ann").0], [OK, OK]);
        let (whole, parts) = ask("team=red, user=ann");
        assert_eq!((whole, parts[0].0, parts[1]), (OVER, OK, (OVER, 0)));
        assert_eq!(ask("team=red"), (OK, vec![(OK, 3)]));
        site.advance(MINUTE + SECOND);
        assert_eq!(ask("user=ann"), (OK, vec![(OK, 2)]));
    });
}

#[test]
fn calls_at_once_get_exactly_the_limit() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        let codes = at_once(24, |number| question(&format!("user={}, team=red", number % 4)).ask(&gateway).0);
        assert_eq!(codes.iter().filter(|code| **code == OK).count(), 5);
    });
}

#[test]
fn hits_multiply_the_cost_and_a_descriptors_own_come_first() {
    on_both_stores(|redis| {
        let site = site(redis);
        let gateway = site.start();
        let mut asked = Question { hits: 2, ..question("user=ann, team=red, team=blue") };
        (asked.descriptors[1].hits, asked.descriptors[2].hits) = (Some(4), Some(0));
        assert_eq!(asked.ask(&gateway), (OK, vec![(OK, 1), (OK, 1), (OK, 5)]));
        let mut vast = question("user=bob");
        vast.descriptors[0].hits = Some(u64::MAX);
        assert_eq!((vast.ask(&gateway).0, question("user=bob").ask(&gateway)), (OVER, (OK, vec![(OK, 2)])));
    });
}

#[test]
fn keys_lists_and_spellings_hold_and_a_reload_keeps_the_counts() {
    let site = Site::new("upstream = \"none\"\nhealth_path = \"/\"")
        .policies("id,endpoint,method,limit,per\nlogin,/login,POST,1/min,ip\nrest,,,2/min,ip\n")
        .file("clients.csv", "api_key,client_name,tier\nk,acme,free\n")
        .file("ip_blocklist.csv", "192.0.2.7");
    let gateway = site.start();
    let error = |text| serde_json::from_str::<Value>(&call(&gateway, question(text).framed()).unwrap().body).unwrap();
    let refusals = ["remote_address=192.0.2.7", "user=a, x-api-key=wrong", "remote_address=nowhere", "path=/a path=/b"];
    assert_eq!(refusals.map(|text| error(text)["error"]["status_code"].clone()), [403, 401, 400, 400]);
    let ask = |text| question(text).ask(&gateway).0;
    assert_eq!([":method=POST :path=/login", "method=post path=/LOGIN/?a=b"].map(ask), [OK, OVER]);
    assert_eq!(["remote_address=::2", "remote_address=::2, user=a", "remote_address=::2"].map(ask), [OK, OK, OVER]);
    site.replace("rate_limit_policies.csv", "2/min", "3/min");
    eventually(|| ask("remote_address=::2") == OK);
    assert_eq!(ask("remote_address=::2"), OVER);
}

#[test]
fn a_malformed_or_oversized_call_gets_a_grpc_error_and_costs_nothing() {
    let site = site(None);
    let gateway = site.start();
    let good = question("user=ann").framed();
    let calls = [
        (Vec::new(), 3),
        (good[..good.len() - 1].to_vec(), 3),
        (good.repeat(2), 3),
        (vec![0, 0, 0, 0, 2, 0xff, 0xff], 3),
        (Question::default().framed(), 3),
        ([&[1], &good[1..]].concat(), 12),
        (question(&["user=ann"; 65].join(",")).framed(), 8),
        (question(&format!("user=ann pad={}", "x".repeat(1 << 20))).framed(), 8),
    ];
    for (body, status) in calls {
        assert_eq!(call(&gateway, body).err(), Some(status));
    }
    assert_eq!(question("user=ann").ask(&gateway), (OK, vec![(OK, 2)]));
    let elsewhere = self::site(None).set("identity.trusted_proxies", "10.0.0.1");
    assert_eq!(call(&elsewhere.start(), good).err(), Some(7));
}

#[test]
fn a_failed_store_is_unavailable_when_it_fails_closed() {
    let site =
        site(None).set("store.url", format!("redis://127.0.0.1:{}", free_port())).set("store.on_failure", "closed");
    let gateway = site.start();
    assert_eq!(
        ["user=ann", "user=ann, team=red"].map(|text| call(&gateway, question(text).framed()).err()),
        [Some(14); 2]
    );
}

#[test]
fn the_manuals_twin_of_the_reference_services_configuration_limits_alike() {
    on_both_stores(|redis| {
        let site = Site::new(&snippet("docs/migrating.md", "passes over the descriptors that lack it.")).on(redis);
        let gateway = site.start();
        let admitted = |text, count| (0..count).filter(|_| question(text).ask(&gateway).0 == OK).count();
        assert_eq!(admitted("remote_address=192.0.2.1, plan=free account=a", 5), 3);
        assert_eq!(admitted("remote_address=192.0.2.2, plan=free account=a", 5), 0);
        assert_eq!(admitted("remote_address=192.0.2.1, plan=free account=b", 5), 3);
        assert_eq!(admitted("remote_address=192.0.2.1, plan=gold account=c", 9), 4);
        assert_eq!(admitted("remote_address=192.0.2.3, plan=trial", 12), 10);
    });
}

#[test]
#[ignore = "needs Envoy, which .ci/run installs"]
fn a_real_envoys_hits_addend_is_charged() {
    let (site, backend) = (Site::new("upstream = \"none\"").policies("limit\n10/min\n"), Backend::start());
    let gateway = site.start();
    let [frame, filters] =
        ["Envoy", "Envoy with the rate-limit service"].map(|part| Front::snippet(part, &gateway, &backend));
    let envoy =
        Front::envoy(&site, &frame, &filters.replace("- actions:", "- hits_addend: {number: 4}\n      actions:"));
    let standings = [(); 3].map(|()| Call::new(envoy.address, "GET", "/").send().standing());
    assert_eq!(standings, [(200, 10, 6), (200, 10, 2), (429, 10, 2)]);
}
