//! Each provider's replies, split anywhere, and each way of writing a request.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::base::fields::Fields;

/// Each reports 30 tokens in and 12 out. The second value says whether it has a last event.
const REPLIES: [(&str, bool); 12] = [
    (
        r#"{"choices":[{"message":{"content":"{\"usage\":{\"prompt_tokens\":1}} \ud83d"},"logprob":-Infinity}],
            "usage":{"prompt_tokens":30,"completion_tokens":12,"total_tokens":42,"cache_read_input_tokens":20,
            "prompt_tokens_details":{"cached_tokens":20},"completion_tokens_details":{"reasoning_tokens":5}}}"#,
        false,
    ),
    (
        ": hello\r\n\r\ndata: {\"choices\":[{\"delta\":{\"content\":\"é\"}}],\"usage\":null}\r\n\r\ndata: broken {\r\n\r\n\
         data: {\"choices\":[],\r\ndata: \"usage\":{\"prompt_tokens\":30,\"completion_tokens\":12}}\r\n\r\ndata: [DONE]\r\n\r\n",
        true,
    ),
    (r#"{"usage":{"prompt_tokens":30,"completion_tokens":2,"total_tokens":42}}"#, false),
    (
        r#"{"usage":{"input_tokens":30,"input_tokens_details":{"cached_tokens":9},"output_tokens":12,"total_tokens":42},
            "metadata":{"usage":{"input_tokens":0},"eval_count":0},"status":"completed"}"#,
        false,
    ),
    (
        "event: response.created\ndata: {\"type\":\"response.created\",\"response\":{\"status\":\"in_progress\",\"usage\":null}}\n\n\
         data:{\"type\":\"response.completed\",\"response\":{\"usage\":{\"input_tokens\":30,\"output_tokens\":12}}}\n\n",
        true,
    ),
    (
        r#"{"content":[{"input":{"usage":{"output_tokens":0}}}],"usage":{"input_tokens":5,"cache_creation_input_tokens":10,
            "cache_read_input_tokens":15,"cache_creation":{"ephemeral_5m_input_tokens":10},"output_tokens":12}}"#,
        false,
    ),
    (
        "event: message_start\ndata: {\"type\":\"message_start\",\"message\":{\"usage\":{\"input_tokens\":10,\
         \"cache_read_input_tokens\":20,\"output_tokens\":1}}}\n\nevent: message_delta\n\
         data: {\"type\":\"message_delta\",\"usage\":{\"input_tokens\":null,\"output_tokens\":12}}\n\n\
         event: message_stop\ndata: {\"type\":\"message_stop\"}\n\n",
        true,
    ),
    (
        "\u{feff}{\"usageMetadata\":{\"promptTokenCount\":25,\"cachedContentTokenCount\":9,\"toolUsePromptTokenCount\":5,\
         \"candidatesTokenCount\":4,\"thoughtsTokenCount\":8,\"totalTokenCount\":42}}",
        false,
    ),
    (
        "[{\"usageMetadata\":{\"promptTokenCount\":30,\"totalTokenCount\":30}}\n,\r\n\
         {\"usageMetadata\":{\"promptTokenCount\":30,\"candidatesTokenCount\":12,\"totalTokenCount\":42}}\n]",
        false,
    ),
    ("data: {\"usageMetadata\":{\"promptTokenCount\":30,\"candidatesTokenCount\":12}}\r\r", false),
    (
        "{\"message\":{\"content\":\"a\"},\"done\":false}\n{oops\n{\"done\":true,\"prompt_eval_count\":30,\"eval_count\":12}\n",
        true,
    ),
    (r#"{"usage":{"prompt_tokens":3.0e1,"completion_tokens":12.0}}"#, false),
];

fn packed(coding: &str, plain: &[u8]) -> Vec<u8> {
    let (mut bytes, level) = (Vec::new(), Compression::fast());
    let mut encoder: Box<dyn Write> = match coding {
        "gzip" => Box::new(GzEncoder::new(&mut bytes, level)),
        "deflate" => Box::new(ZlibEncoder::new(&mut bytes, level)),
        "Deflate" => Box::new(DeflateEncoder::new(&mut bytes, level)),
        _ => Box::new(&mut bytes),
    };
    encoder.write_all(plain).unwrap();
    drop(encoder);
    bytes
}

fn metered(coding: &str, reply: &[u8], piece: usize) -> Meter {
    let mut fields = HeaderMap::new();
    fields.add(http::header::CONTENT_ENCODING, coding);
    let mut meter = Meter::new(&fields, vec!["data.1.cost".to_owned()]);
    packed(coding, reply).chunks(piece).for_each(|data| meter.read(data));
    meter
}

fn most(body: &Value) -> Tokens {
    Prompt::of(body.to_string().as_bytes(), false).most(100_000)
}

proptest! {
    #![proptest_config(crate::base::seeded())]

    #[test]
    fn usage_is_read_however_the_reply_is_split(coding in "identity|gzip|deflate|Deflate", piece in 1..90usize) {
        for (reply, has_last_event) in REPLIES {
            let meter = metered(&coding, reply.as_bytes(), piece);
            let findings = meter.findings();
            prop_assert_eq!(findings.tokens(999), Tokens { input: 30, output: 12 }, "{}", reply);
            prop_assert_eq!((findings.is_over, findings.is_deferred, meter.is_unreadable()), (has_last_event, false, false));
        }
    }

    #[test]
    fn no_text_before_the_usage_hides_it(text in ".{0,200}", depth in 0..40usize, digits in 1..200usize, piece in 1..50usize) {
        let nested = format!("{}{}{}", "[{\"a\":".repeat(depth), json!({&text: text}), "}]".repeat(depth));
        let reply = format!(r#"{{"x":{nested},"data":[{},{{"cost":"7"}}],"eval_count":5}}"#, "9".repeat(digits));
        let meter = metered("identity", reply.as_bytes(), piece);
        prop_assert_eq!((meter.findings().tokens(0).output, meter.findings().number("data.1.cost")), (5, Some(7)));
    }

    #[test]
    fn nothing_panics(text in r#"(data:|[\[\]{}",:\\u0-9eN\-\r\n é]|usage){0,60}"#, piece in 1..9usize) {
        let (whole, split) = (metered("identity", text.as_bytes(), 1000), metered("identity", text.as_bytes(), piece));
        prop_assert_eq!(whole.findings().tokens(0), split.findings().tokens(0));
        prop_assert!(Prompt::of(text.as_bytes(), false).tokens <= text.len() as u64);
    }

    #[test]
    fn only_the_usage_event_is_withheld(piece in 1..200usize, length in prop::sample::select(vec![1, 20_000])) {
        let kept = format!("data: {}\r\n\r\n: ping\n\n", json!({"choices": ["x".repeat(length)], "usage": {"prompt_tokens": 1}}));
        let stream = format!("{kept}data: {}\n\ndata: [DONE]\n", json!({"choices": [], "usage": {"prompt_tokens": 1}}));
        let mut withholder = ask::Withholder::default();
        let mut passed: Vec<u8> = stream.as_bytes().chunks(piece).flat_map(|data| withholder.pass(data)).collect();
        passed.extend(withholder.rest());
        prop_assert_eq!(String::from_utf8(passed).unwrap(), kept + "data: [DONE]\n");
    }
}

#[test]
fn a_reply_without_usage_is_estimated_from_its_text() {
    let event =
        |text: &str| format!("data: {}\n\n", json!({"id": "a long id", "choices": [{"delta": {"content": text}}]}));
    let meter = metered("identity", (event("") + &event("a") + &event(&"word".repeat(100))).as_bytes(), 7);
    assert_eq!((meter.findings().has_usage(), meter.findings().tokens(9)), (false, Tokens { input: 9, output: 101 }));
    let embedding = metered("identity", br#"{"usage":{"prompt_tokens":8,"total_tokens":8}}"#, 7);
    assert_eq!(embedding.findings().tokens(9), Tokens { input: 8, output: 0 });
    assert!(metered("br", b"{}", 7).is_unreadable());
}

#[test]
fn the_largest_cap_counts_for_each_answer() {
    for (body, output) in [
        (r#"{"messages":[{"max_tokens":1}]}"#, 1024),
        (r#"{"max_tokens":5,"max_completion_tokens":null}"#, 5),
        (r#"{"max_tokens":5000,"max_tokens":1,"max_output_tokens":2}"#, 5000),
        (r#"{"MAX\u005fTOKENS":"5_000","n":2,"best_of":3.0}"#, 15_000),
        (r#"{"max_tokens":1,"options":{"num_predict":-1}}"#, 1024),
        (r#"{"generation_config":{"maxOutputTokens":2e3,"candidateCount":2}}"#, 4000),
        (r#"{"prompt":["a",[1,2],"c"],"max_tokens":10,"n":2}"#, 60),
        (r#"{"prompt":[1,2,3],"max_tokens":10}"#, 10),
        (r#"{"max_tokens":9000,"temperature":NaN}"#, u64::MAX),
    ] {
        assert_eq!(Prompt::of(body.as_bytes(), false).most(100_000).output, output, "{body}");
    }
    assert_eq!(Prompt::of(b"{}", false).most(500).output, 50);
}

#[test]
fn media_count_by_a_guess_and_text_that_poses_as_media_by_its_length() {
    let long = "QUJD".repeat(50_000);
    let input = |part: Value| most(&json!({"messages": [{"role": "user", "content": [part]}]})).input;
    for media in [
        json!({"image_url": {"url": format!("data:image/png;base64,{long}")}}),
        json!({"source": {"data": long, "type": "base64", "media_type": "image/png"}}),
        json!({"inlineData": {"mimeType": "audio/wav", "data": long}}),
        json!({"images": [long]}),
    ] {
        assert!((1600..1630).contains(&input(media)));
    }
    for text in [
        json!({"text": format!("data:image/png;base64,{long}")}),
        json!({"source": {"data": long, "type": "text"}}),
        json!({"input": {"image_url": long}}),
        json!({ &long: 1 }),
    ] {
        assert!((50_000..50_030).contains(&input(text)));
    }
}

#[test]
fn asking_for_usage_changes_nothing_else() {
    let asked = |body: &str| ask::for_usage(body.as_bytes()).map(|body| String::from_utf8(body).unwrap());
    assert_eq!(
        asked(r#"{ "seed": 1e400, "stream": true } "#).unwrap(),
        r#"{ "seed": 1e400, "stream": true ,"stream_options":{"include_usage":true}} "#
    );
    assert_eq!(
        asked(r#"{"stream_options": null, "stream":true}"#).unwrap(),
        r#"{"stream_options": {"include_usage":true}, "stream":true}"#
    );
    for body in [r#"{"stream":false}"#, r#"{"stream":true,"stream_options":{"include_usage":true}}"#, "[]"] {
        assert_eq!(asked(body), None);
    }
}
