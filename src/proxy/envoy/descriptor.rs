//! The request that one descriptor describes.

use std::net::IpAddr;
use std::sync::Once;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{CONTROLS, percent_encode};

use super::messages::{Call, Descriptor, Pair};
use crate::base::head::{MAX_FIELDS, RequestHead};
use crate::identity::address::parse_node;
use crate::reading::Ambiguous;

const DOMAIN: HeaderName = HeaderName::from_static("domain");
const UNCLEAR: Ambiguous = Ambiguous("The descriptor's address, method, path and host do not describe one request");

pub struct Described {
    pub head: RequestHead,
    pub address: Option<IpAddr>,
    pub hits: u64,
    /// It makes the call a refusal. A gRPC error would make Envoy admit the request.
    pub flaw: Option<Ambiguous>,
}

/// The entries that are not headers.
#[derive(Clone, Copy)]
enum Key {
    Address,
    Method,
    Path,
    Host,
}

impl Key {
    fn of(name: &[u8]) -> Option<Self> {
        let names = [
            ("remote_address", Self::Address),
            ("method", Self::Method),
            ("path", Self::Path),
            ("host", Self::Host),
            ("authority", Self::Host),
        ];
        let bare = name.strip_prefix(b":").unwrap_or(name);
        let (_, key) = names.into_iter().find(|(known, _)| bare.eq_ignore_ascii_case(known.as_bytes()))?;
        (name != b"authority").then_some(key)
    }
}

impl Described {
    /// `fields` is an empty map.
    pub fn new(call: &Call, descriptor: &Descriptor, health_path: &str, mut fields: HeaderMap) -> Self {
        let (mut said, mut is_clear) = ([None::<&Bytes>; 4], descriptor.entries.len() <= MAX_FIELDS);
        for Pair { key, value } in descriptor.entries.iter().take(MAX_FIELDS) {
            if let Some(key) = Key::of(key) {
                is_clear &= *said[key as usize].get_or_insert(value) == value;
            } else if let Ok(name) = HeaderName::from_bytes(key) {
                fields.append(name, field_value(value));
            }
        }
        let [address, method, path, host] = said;
        fields.insert(DOMAIN, field_value(&call.domain));
        fields.extend(host.map(|host| (HOST, field_value(host))));
        let address = address.map(|text| str::from_utf8(text).ok().and_then(parse_node));
        let method = method.map_or(Ok(Method::GET), |name| Method::from_bytes(&name.to_ascii_uppercase()));
        is_clear &= method.is_ok() && address != Some(None);
        // Health checks are never counted, so a descriptor without a path must not pass for one.
        let no_path = if health_path == "/" { "/-" } else { "/" };
        let target = path.map_or(no_path.into(), |path| String::from_utf8_lossy(path)).into_owned();
        let head = RequestHead { method: method.unwrap_or_default(), target, fields, ..RequestHead::default() };
        is_clear &= head.has_valid_target();
        Self { head, address: address.flatten(), hits: hits(call, descriptor), flaw: (!is_clear).then_some(UNCLEAR) }
    }
}

/// A value from a decoded query may hold bytes that no header can.
fn field_value(value: &Bytes) -> HeaderValue {
    let encoded = |_| HeaderValue::try_from(percent_encode(value, CONTROLS).to_string());
    HeaderValue::from_maybe_shared(value.clone()).or_else(encoded).unwrap_or(HeaderValue::from_static(""))
}

fn hits(call: &Call, descriptor: &Descriptor) -> u64 {
    if descriptor.limit.is_some() || descriptor.is_negative_hits {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!(
                "Envoy sends a limit override or negative hits, which are ignored: only policies set limits"
            );
        });
    }
    if descriptor.is_negative_hits { 0 } else { descriptor.hits_addend.unwrap_or(call.hits_addend.max(1).into()) }
}
