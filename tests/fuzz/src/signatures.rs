//! The input is a request, in which `MAC` stands for one true signature. Only the request that was signed passes.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use gateway::config::Snapshot;
use gateway::pipeline::explain::Question;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::support::{explain, request, valid};

const SIGNED: &str = include_str!("../seeds/signatures/signed");
const CLIENTS: &[u8] = b"api_key,client_name,tier,signing_secret\nk,acme,free,secret\n";

static GATEWAY: LazyLock<(Snapshot, String)> = LazyLock::new(|| {
    let signed = request(SIGNED).unwrap();
    let field = |wanted| &signed.headers.iter().find(|(name, _)| name == wanted).unwrap().1;
    let base = format!(
        "\"@method\": POST\n\"@authority\": api.test\n\"@path\": /pay\n\"@query\": ?to=ann\n\
         \"content-digest\": {}\n\"@signature-params\": {}",
        field("Content-Digest"),
        field("Signature-Input").strip_prefix("a=").unwrap()
    );
    let mac = Hmac::<Sha256>::new_from_slice(b"secret").unwrap().chain_update(base).finalize().into_bytes();
    let gateway = (valid("", &[("clients.csv", CLIENTS)]), BASE64_STANDARD.encode(mac));
    assert!(admitted(&gateway, SIGNED).is_some(), "the signed request must pass, or this target shows nothing");
    gateway
});

pub fn run(input: &[u8]) {
    let Some(passed) = admitted(&GATEWAY, &String::from_utf8_lossy(input)) else { return };
    assert!(passed.method.eq_ignore_ascii_case("POST"));
    assert!(passed.path.split('#').next().unwrap().ends_with("/pay?to=ann"));
    assert_eq!(passed.body, request(SIGNED).unwrap().body);
    let has =
        |text| passed.headers.iter().any(|(name, value)| name.to_lowercase().contains("input") && value.contains(text));
    assert!(has("1800000000") && has("\"acme\""));
}

fn admitted((snapshot, mac): &(Snapshot, String), text: &str) -> Option<Question> {
    let mut question = request(&text.replace("MAC", mac))?;
    question.headers.push(("X-API-Key".to_owned(), "k".to_owned()));
    let answer = explain(snapshot, &question)?;
    // A preflight needs no key, and so no signature.
    (answer.status.is_none() && answer.client == "acme").then_some(question)
}
