//! `error_messages.csv`.

use std::collections::HashSet;

use strum::VariantNames;

use crate::base::invalid::{Fault, Parsed, not_a, quoted, suggest};
use crate::base::values;
use crate::config::format::Row;
use crate::config::templates::{BUILT_IN, Escape, Message, Messages, Template, Variable};
use crate::config::{Report, Severity};
use crate::policy::BoxedPolicy;

pub fn add(messages: &mut Messages, row: &Row<'_>) {
    let compile = |field: &str, text: &str| -> Parsed<Template> {
        Ok(Template::compile(text, |name| {
            let remedy = suggest(name, Variable::VARIANTS.iter().copied());
            row.warn(
                field,
                Fault::UnknownField.because(format!("{{{{{name}}}}} is not a variable and stays as text"), remedy),
            );
        }))
    };
    let kind = row.require("block_type", |text| Ok(text.to_lowercase()));
    let text = row.require("message_template", |text| compile("message_template", text));
    let body = row.get("body_template", |text| compile("body_template", text));
    let content_type =
        row.get("content_type", content_type).unwrap_or_else(|| usual_content_type(body.as_ref()).to_owned());
    let escape = Escape::for_content_type(&content_type);
    if let Some(flaw) = body.as_ref().filter(|_| escape == Escape::Json).and_then(json_flaw) {
        let remedy = "mend it, with text variables inside quotes, or set another content_type";
        row.error("body_template", Fault::SyntaxError.because(format!("the body would not be JSON: {flaw}"), remedy));
    }
    let Some((kind, text)) = kind.zip(text) else { return };
    let description = row.text("description").unwrap_or("").to_owned();
    let message = Message { text, description, body, content_type, escape, is_custom: true };
    if messages.by_type.insert(kind, message).is_some_and(|earlier| earlier.is_custom) {
        row.error("block_type", Fault::ConflictingSettings.because("an earlier row has the same type", "keep one"));
    }
}

/// `rows` has each row's type, file and line.
pub fn warn_of_unused(rows: &[(String, String, usize)], policies: &[BoxedPolicy], report: &Report) {
    let named: HashSet<&String> = policies.iter().filter_map(|policy| policy.message.as_ref()).collect();
    let built_in = BUILT_IN.map(|(kind, _)| kind);
    for (kind, file, line) in rows.iter().filter(|(kind, ..)| !named.contains(kind) && !built_in.contains(&&**kind)) {
        let cause = format!("{} is no built-in type and no policy names it, so it is never sent", quoted(kind));
        let remedy = format!("put it in a policy's message field, or else {}", suggest(kind, built_in));
        report.add(Severity::Warning, file, *line, "block_type", Fault::NoEffect.because(cause, remedy));
    }
}

fn content_type(text: &str) -> Parsed<String> {
    let is_valid = text.contains('/') && text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
    if is_valid { values::text(text) } else { Err(not_a(text, "a content type", "write it like application/json")) }
}

fn usual_content_type(body: Option<&Template>) -> &'static str {
    match body.map(|body| body.text.as_bytes()) {
        None | Some([b'{', b'"' | b' ' | b'\n' | b'\r' | b'}', ..] | [b'[', ..]) => "application/json",
        Some([b'<', ..]) => "text/html; charset=utf-8",
        Some(_) => "text/plain; charset=utf-8",
    }
}

fn json_flaw(body: &Template) -> Option<serde_json::Error> {
    let mut sample = String::new();
    body.render(&mut sample, Escape::Json, &|variable, out| {
        out.write_str(if variable.is_number() { "1" } else { "x" })
    })
    .ok()?;
    serde_json::from_str::<serde::de::IgnoredAny>(&sample).err()
}
