//! Tokens and key sets as identity providers issue them.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64URL, Engine};

use crate::support::*;

const SECRET: &str = "the secret of the token tests";

/// A provider's signing key.
struct Signer {
    algorithm: &'static str,
    pair: rcgen::KeyPair,
}

impl Signer {
    fn new(algorithm: &'static str) -> Self {
        let kind = match algorithm {
            "RS256" | "PS256" => &rcgen::PKCS_RSA_SHA256,
            "ES256" => &rcgen::PKCS_ECDSA_P256_SHA256,
            "ES384" => &rcgen::PKCS_ECDSA_P384_SHA384,
            "ES512" => &rcgen::PKCS_ECDSA_P521_SHA512,
            _ => &rcgen::PKCS_ED25519,
        };
        Self { algorithm, pair: rcgen::KeyPair::generate_for(kind).unwrap() }
    }

    fn token(&self, id: Option<&str>) -> String {
        let parts = [json!({"alg": self.algorithm, "kid": id}), json!({"sub": "ann"})];
        let signed = parts.map(|part| BASE64URL.encode(part.to_string())).join(".");
        let (key, random, message) = (self.pair.serialize_der(), SystemRandom::new(), signed.as_bytes());
        let ecdsa =
            |kind| EcdsaKeyPair::from_pkcs8(kind, &key).unwrap().sign(&random, message).unwrap().as_ref().into();
        let rsa = |padding| {
            let mut signature = vec![0; 256];
            RsaKeyPair::from_pkcs8(&key).unwrap().sign(padding, &random, message, &mut signature).unwrap();
            signature
        };
        let signature: Vec<u8> = match self.algorithm {
            "RS256" => rsa(&signature::RSA_PKCS1_SHA256),
            "PS256" => rsa(&signature::RSA_PSS_SHA256),
            "ES256" => ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            "ES384" => ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            "ES512" => ecdsa(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            _ => Ed25519KeyPair::from_pkcs8(&key).unwrap().sign(message).as_ref().into(),
        };
        format!("{signed}.{}", BASE64URL.encode(signature))
    }

    /// Its numbers have a leading zero and the other alphabet, with padding, as some providers write them.
    fn jwk(&self, id: &str) -> Value {
        let (raw, number) = (self.pair.public_key_raw(), |bytes: &[u8]| BASE64_STANDARD.encode([&[0], bytes].concat()));
        let point = |curve: &str| {
            let (x, y) = raw[1..].split_at(raw.len() / 2);
            json!({"kty": "EC", "kid": id, "crv": curve, "x": number(x), "y": number(y)})
        };
        match self.algorithm {
            "RS256" | "PS256" => {
                let key = aws_lc_rs::rsa::PublicKey::from_der(raw).unwrap();
                let modulus = number(key.modulus().big_endian_without_leading_zero());
                json!({"kty": "RSA", "kid": id, "alg": self.algorithm, "n": modulus, "e": "AQAB"})
            }
            "ES256" => point("P-256"),
            "ES384" => point("P-384"),
            "ES512" => point("P-521"),
            _ => json!({"kty": "OKP", "kid": id, "crv": "Ed25519", "x": BASE64URL.encode(raw)}),
        }
    }

    fn certificate(&self) -> rcgen::Certificate {
        rcgen::CertificateParams::default().self_signed(&self.pair).unwrap()
    }
}

/// Serves a key set from behind a redirect.
struct Provider {
    server: Backend,
    document: Arc<Mutex<Value>>,
}

impl Provider {
    fn start(document: Value) -> Self {
        let document = Arc::new(Mutex::new(document));
        let served = Arc::clone(&document);
        let server = Backend::scripted(move |connection| {
            let request = connection.message()?;
            if !request.first_line.contains("/keys") {
                connection.send("HTTP/1.1 307 Moved\r\nLocation: /keys\r\nConnection: close\r\n\r\n");
                return None;
            }
            let body = served.lock().unwrap().to_string();
            connection.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
            Some(request)
        });
        Self { server, document }
    }

    fn publish(&self, keys: &[Value]) {
        *self.document.lock().unwrap() = json!({"keys": keys});
    }

    fn site(&self) -> Site {
        site(&format!("secret = \"{SECRET}\"\njwks_url = \"{}\"", self.server.url()))
    }
}

/// Answers 200 to a token that identifies its caller, and 401 to any other.
fn site(settings: &str) -> Site {
    Site::new(&format!("[identity]\nrequire_identity = true\n[identity.jwt]\n{settings}\n"))
}

fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.get("/").bearer(token).status()
}

#[test]
fn each_kind_of_key_verifies_from_a_file_and_from_a_key_set() {
    let signers = ["RS256", "PS256", "ES256", "ES384", "ES512", "EdDSA"].map(Signer::new);
    let pem: String = signers.iter().map(|signer| signer.pair.public_key_pem()).collect();
    let mut keys: Vec<Value> = signers.iter().map(|signer| signer.jwk(signer.algorithm)).collect();
    keys.extend([json!({"kty": "unknown"}), json!({"kty": "RSA", "use": "enc"})]);
    let provider = Provider::start(json!({"keys": keys}));
    for site in [site("public_key_file = \"keys.pem\"").file("keys.pem", &pem), provider.site()] {
        let gateway = site.start();
        for signer in &signers {
            let tokens = [signer.token(Some(signer.algorithm)), signer.token(None)];
            assert_eq!(tokens.map(|token| status(&gateway, &token)), [200, 200], "{}", signer.algorithm);
        }
        assert_eq!(status(&gateway, &jwt(&signers[0].pair.public_key_pem(), json!({"sub": "ann"}))), 401);
    }
}

#[test]
fn a_certificate_stands_for_its_key_and_its_authorities_do_not() {
    let (signer, authority) = (Signer::new("RS256"), Signer::new("ES256"));
    let providers = [
        json!({"one": signer.certificate().pem()}),
        json!({"keys": [{"kty": "RSA", "kid": "one", "x5c": [BASE64_STANDARD.encode(signer.certificate().der())]}]}),
    ]
    .map(Provider::start);
    for provider in &providers {
        assert_eq!(status(&provider.site().start(), &signer.token(Some("one"))), 200);
    }
    let chain = signer.certificate().pem() + &authority.certificate().pem();
    let site = site("public_key_file = \"chain.pem\"").file("chain.pem", chain);
    let gateway = site.start();
    assert_eq!([&signer, &authority].map(|one| status(&gateway, &one.token(None))), [200, 401]);
}

#[test]
fn check_names_a_key_that_can_verify_nothing_and_the_daemon_goes_without_it() {
    let signer = Signer::new("RS256");
    let short = aws_lc_rs::rsa::PublicKeyComponents { n: [0xc1; 128].as_slice(), e: [1, 0, 1].as_slice() };
    let short = BASE64_STANDARD.encode(aws_lc_rs::encoding::AsDer::as_der(&short).unwrap().as_ref());
    let cases = [
        ("public_key_file", format!("-----BEGIN PUBLIC KEY-----\n{short}\n-----END PUBLIC KEY-----\n"), "1024 bits"),
        ("public_key_file", signer.pair.serialize_pem(), "a private key"),
        ("secret_file", signer.pair.public_key_pem(), "not a shared secret"),
    ];
    for (setting, pem, cause) in cases {
        let site = site(&format!("{setting} = \"key.pem\"")).file("key.pem", &pem);
        let (code, output) = site.run("check");
        assert!(code == 1 && [setting, cause, "UNUSABLE_KEY"].iter().all(|text| output.contains(text)), "{output}");
        assert_eq!(status(&site.start(), &jwt(pem.trim(), json!({"sub": "ann"}))), 401);
    }
}

#[test]
fn the_first_token_under_a_new_key_is_accepted_and_only_a_forgery_raises_an_alert() {
    let [old, new, same_id, forger] = ["ES256"; 4].map(Signer::new);
    let provider = Provider::start(json!({"keys": [old.jwk("old")]}));
    let site = provider.site().with_admin();
    let gateway = site.start();
    let viewer = site.log_in(&gateway, "viewer");
    assert_eq!(status(&gateway, &old.token(Some("old"))), 200);
    provider.publish(&[new.jwk("new")]);
    assert_eq!(at_once(8, |_| status(&gateway, &new.token(Some("new")))), [200; 8]);
    provider.publish(&[same_id.jwk("new")]);
    assert_eq!(status(&gateway, &same_id.token(Some("new"))), 200);

    let from =
        |address, token: String| at_once(20, |_| gateway.get("/").forwarded_for(address).bearer(&token).status());
    assert_eq!([from("192.0.2.1", old.token(None)), from("192.0.2.1", new.token(Some("new")))], [[401; 20]; 2]);
    assert_eq!(from("192.0.2.2", forger.token(Some("new"))), [401; 20]);
    eventually(|| viewer.get("/admin/alerts").to_string().contains("192.0.2.2"));
    assert_eq!(viewer.get("/admin/alerts")["alerts"].as_array().unwrap().len(), 1);
}

#[test]
fn made_up_key_ids_neither_hammer_the_provider_nor_hold_up_others() {
    let (old, new) = (Signer::new("ES256"), Signer::new("ES256"));
    let provider = Provider::start(json!({"keys": [old.jwk("old")]}));
    let site = provider.site();
    let (gateway, started) = (site.start(), Instant::now());
    for number in 0..100 {
        let token = new.token(Some(&number.to_string()));
        assert_eq!(gateway.get("/").forwarded_for("192.0.2.1").bearer(&token).status(), 401);
    }
    assert!(started.elapsed() < Duration::from_secs(20));
    assert!(provider.server.seen().len() as u64 <= 2 + started.elapsed().as_secs() / 2);
    provider.publish(&[new.jwk("new")]);
    assert_eq!(status(&gateway, &new.token(Some("new"))), 200);
}

#[test]
fn a_key_set_outlasts_an_outage_and_the_log_names_what_it_cannot_use() {
    let signer = Signer::new("ES256");
    let provider = Provider::start(json!({"keys": [signer.jwk("good"), {"kty": "oct", "kid": "shared", "k": "AAAA"}]}));
    let site = provider.site();
    let gateway = site.spawn();
    gateway.wait_for_log("without the key \"shared\"");
    *provider.document.lock().unwrap() = json!("down for maintenance");
    assert_eq!(status(&gateway, &signer.token(Some("unknown"))), 401);
    gateway.wait_for_log("the last good keys stay in use");
    assert_eq!(status(&gateway, &signer.token(Some("good"))), 200);
}

#[test]
fn an_audience_may_hold_spaces_and_issuers_may_be_several() {
    let audiences = ["My API", "API", "web"];
    let cases =
        [("\"My API\"", [200, 401, 401]), ("[\"web\", \"My API\"]", [200, 401, 200]), ("\"web,API\"", [401, 200, 200])];
    for (written, expected) in cases {
        let site = site(&format!("secret = \"{SECRET}\"\nissuer = [\"a\", \"b\"]\naudience = {written}"));
        let gateway = site.start();
        let with = |claims| status(&gateway, &jwt(SECRET, claims));
        assert_eq!(audiences.map(|audience| with(json!({"sub": "ann", "iss": "b", "aud": audience}))), expected);
        assert_eq!(with(json!({"sub": "ann", "iss": "a b", "aud": audiences})), 401);
        let cognito = |kind| with(json!({"sub": "ann", "iss": "a", "token_use": kind, "client_id": "web"}));
        assert_eq!([cognito("access"), cognito("id")], [expected[2], 401]);
        assert_eq!(site.run("check").1.contains("AMBIGUOUS_VALUE"), written == "\"My API\"");
    }
}

#[test]
fn a_claim_may_be_a_list() {
    let site = site(&format!("secret = \"{SECRET}\"\ntier_claim = \"realm.roles\"\ndefault_tier = \"free\""));
    let site =
        site.policies("tier,endpoint,limit,per\nfree,,7/min\nbasic,,8/min\npremium,,9/min\n,/org,1/min,jwt:org\n");
    let gateway = site.start();
    let limit = |roles| gateway.get("/").bearer(&jwt(SECRET, json!({"sub": "ann", "realm": {"roles": roles}}))).send();
    let roles = [json!(["user", "Premium", "basic"]), json!([{}, "basic"]), json!(["user"]), json!([])];
    assert_eq!(roles.map(|roles| limit(roles).standing().1), [9, 8, 7, 7]);
    let within = |org| gateway.get("/org").bearer(&jwt(SECRET, json!({"sub": "ann", "org": org}))).status();
    let orgs = [json!("a"), json!(["a"]), json!(["b"]), json!(["a", "b"]), json!(["b", "a"])];
    assert_eq!(orgs.map(within), [200, 429, 200, 200, 429]);
}
