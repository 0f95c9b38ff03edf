//! An admitted request as one upstream is to get it.

use http::header::{CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING};
use http::{Extensions, HeaderMap, Request, Uri, Version};

use super::wire::Wire;
use super::{hops, retouch};
use crate::base::fields::{Fields, X_FORWARDED_FOR};
use crate::base::head::{BodyLength, RequestHead};
use crate::config::routes::{HostHeader, Route, Upstream};
use crate::reading::path;

/// What only forwarding needs of a request as it came.
pub struct Original {
    pub uri: Uri,
    pub version: Version,
    /// Where hyper keeps the spelling of the names.
    pub extensions: Extensions,
}

pub struct Outgoing<'a> {
    pub head: &'a RequestHead,
    pub original: &'a Original,
    pub route: &'a Route,
    pub upstream: &'a Upstream,
    /// Those that pass and those that we set, but for the host and the framing.
    pub fields: HeaderMap,
}

impl Outgoing<'_> {
    pub fn in_http1(mut self, wire: &Wire) -> http::Result<Request<()>> {
        self.set_host();
        let uri = match self.moved_target() {
            Some(target) => Uri::try_from(target)?,
            // A whole URL would name the host again.
            None if self.route.host_header != HostHeader::Keep => {
                self.original.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default()
            }
            None => self.original.uri.clone(),
        };
        let Self { head, original, mut fields, .. } = self;
        hops::upgrade(head).inspect(|protocols| hops::add_upgrade(&mut fields, protocols));
        match head.body {
            BodyLength::Streamed => fields.add(TRANSFER_ENCODING, "chunked"),
            BodyLength::Known(length) => drop(fields.entry(CONTENT_LENGTH).or_insert_with(|| length.into())),
            BodyLength::Absent => {}
        }
        let retouch = &mut wire.line().retouch;
        retouch.respells = fields.contains_key(TE);
        if original.version != Version::HTTP_2 {
            retouch.order = retouch::order_of(&head.fields);
            retouch.order.retain(|name| name != X_FORWARDED_FOR);
        }
        let mut request = request(head, uri, fields);
        request.extensions_mut().clone_from(&original.extensions);
        Ok(request)
    }

    pub fn in_http2(mut self) -> http::Result<Request<()>> {
        self.set_host();
        let target = self.moved_target().unwrap_or_else(|| self.head.path_and_query().to_owned());
        let authority = self.fields.remove(HOST).filter(|host| !host.is_empty());
        let authority =
            authority.map_or_else(|| self.upstream.place.authority().into_bytes(), |host| host.as_bytes().to_vec());
        let uri = Uri::builder().scheme(self.upstream.place.scheme()).authority(authority).path_and_query(target);
        Ok(request(self.head, uri.build()?, self.fields))
    }

    fn set_host(&mut self) {
        let host = match &self.route.host_header {
            // An HTTP/1.0 client may leave it out.
            HostHeader::Keep if self.fields.contains_key(HOST) => None,
            HostHeader::Keep | HostHeader::Upstream => self.upstream.place.authority().try_into().ok(),
            HostHeader::Named(name) => Some(name.clone()),
        };
        if let Some(host) = host {
            self.fields.insert(HOST, host);
        }
    }

    /// `None` if the target goes as it came.
    fn moved_target(&self) -> Option<String> {
        let (base, stripped) = (&self.upstream.base_path, self.route.stripped);
        if (base.is_empty() && stripped == 0) || self.head.target == "*" {
            return None;
        }
        let rest = path::movable_rest(self.head.path(), stripped)?;
        let rest = if base.is_empty() && rest.is_empty() { "/" } else { rest };
        Some(self.head.query().map_or_else(|| format!("{base}{rest}"), |query| format!("{base}{rest}?{query}")))
    }
}

fn request(head: &RequestHead, uri: Uri, fields: HeaderMap) -> Request<()> {
    let mut request = Request::new(());
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (head.method.clone(), uri, fields);
    request
}
