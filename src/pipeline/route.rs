//! Which route a request takes, and the fields that its route sets.

use std::fmt::Write;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method};
use percent_encoding::percent_encode_byte;

use super::{Code, Decision, Intent, Refusal};
use crate::config::templates::{Bounded, Escape, Variable};
use crate::reading::path;

/// A field that would be longer is removed.
const MAX_FIELD_BYTES: usize = 64 << 10;
const NO_ROUTE: Refusal = Refusal::new(Code::NotFound, "No route takes this request");
const SEVERAL_ROUTES: Refusal = Refusal::bad_request("The path can be read in ways that lead to different routes");
const IMMOVABLE: Refusal = Refusal::bad_request("On this route the path may hold no dot segment or doubled slash");
/// Its reply would show the caller the fields that the route sets.
const TRACE: Refusal = Refusal::bad_request("TRACE is not forwarded on this route");

impl Decision<'_> {
    pub(super) fn find_route(&mut self) -> Result<(), Refusal> {
        let (head, routes) = (self.request.head, &self.snapshot.routes);
        let is_unknowable = matches!(self.request.intent, Intent::Replay(_)) && !head.fields.contains_key(HOST);
        if self.snapshot.boot.decides_only || is_unknowable {
            return Ok(());
        }
        let mut found = self.readings.paths.iter().map(|reading| routes.find(|| head.host(), reading));
        let first = found.next().flatten();
        if found.any(|other| other.map(|route| route.number) != first.map(|route| route.number)) {
            return Err(SEVERAL_ROUTES);
        }
        let route = *self.route.insert(first.ok_or(NO_ROUTE)?);
        if route.moves_path() && path::movable_rest(head.path(), route.stripped).is_none() {
            return Err(IMMOVABLE);
        }
        let may_trace = head.method == Method::TRACE || self.readings.overrides.contains(&Method::TRACE);
        if may_trace && !route.headers.is_empty() { Err(TRACE) } else { Ok(()) }
    }

    /// Sets or removes each field of the route's `headers`.
    pub fn set_route_fields(&self, fields: &mut HeaderMap) {
        for (name, template) in self.route.iter().flat_map(|route| &route.headers) {
            let mut text = String::new();
            let mut out = Bounded { out: &mut text, room: MAX_FIELD_BYTES };
            let rendered = template.render(&mut out, Escape::Nothing, &|variable, out| match variable {
                Variable::ClientName => write_on_one_line(out, self.caller.client().map_or("", |client| &client.name)),
                Variable::Tier => write_on_one_line(out, self.tier().unwrap_or("")),
                _ => write!(out, "{}", self.address),
            });
            match HeaderValue::from_bytes(text.trim().as_bytes()) {
                Ok(mut value) if rendered.is_ok() && !value.is_empty() => {
                    value.set_sensitive(true);
                    fields.insert(name, value);
                }
                _ => drop(fields.remove(name)),
            }
        }
    }
}

fn write_on_one_line(out: &mut dyn Write, text: &str) -> std::fmt::Result {
    text.chars().try_for_each(|c| {
        if c.is_ascii_control() { out.write_str(percent_encode_byte(c as u8)) } else { out.write_char(c) }
    })
}
