//! Header fields in their order and spelling, held as HTTP/1.1 lines in one buffer.

use std::ops::Range;

/// Fields that the gateway looks for on every request, recognised once as they are added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Known {
    Other,
    Authorization,
    Connection,
    ContentLength,
    ContentType,
    Cookie,
    Expect,
    Forwarded,
    Host,
    Origin,
    /// `Keep-Alive` and the `Proxy-*` fields, which concern one hop only.
    OtherHopByHop,
    /// The limit fields that the gateway may set itself.
    RateLimit,
    Te,
    Trailer,
    TransferEncoding,
    Upgrade,
    XForwardedFor,
    XForwardedHost,
    XForwardedProto,
}

impl Known {
    fn of(name: &[u8]) -> Self {
        let candidates: &[(&str, Self)] = match name.len() {
            2 => &[("te", Self::Te)],
            4 => &[("host", Self::Host)],
            6 => &[("cookie", Self::Cookie), ("expect", Self::Expect), ("origin", Self::Origin)],
            7 => &[("trailer", Self::Trailer), ("upgrade", Self::Upgrade)],
            9 => &[("forwarded", Self::Forwarded)],
            10 => &[("connection", Self::Connection), ("keep-alive", Self::OtherHopByHop)],
            12 => &[("content-type", Self::ContentType)],
            13 => &[("authorization", Self::Authorization)],
            14 => &[("content-length", Self::ContentLength)],
            15 => &[("x-forwarded-for", Self::XForwardedFor), ("x-response-time", Self::RateLimit)],
            16 => &[("x-forwarded-host", Self::XForwardedHost), ("proxy-connection", Self::OtherHopByHop)],
            17 => &[
                ("transfer-encoding", Self::TransferEncoding),
                ("x-forwarded-proto", Self::XForwardedProto),
                ("x-ratelimit-limit", Self::RateLimit),
                ("x-ratelimit-reset", Self::RateLimit),
            ],
            18 => &[("proxy-authenticate", Self::OtherHopByHop)],
            19 => &[("proxy-authorization", Self::OtherHopByHop)],
            21 => &[("x-ratelimit-remaining", Self::RateLimit)],
            _ => &[],
        };
        let found = candidates.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()));
        found.map_or(Self::Other, |(_, known)| *known)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Fields {
    lines: Vec<u8>,
    spans: Vec<Span>,
    /// One bit for each [`Known`] that is present.
    present: u32,
}

#[derive(Clone, Debug)]
struct Span {
    line: Range<u32>,
    name_length: u32,
    known: Known,
}

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    /// `Name: value` and the line ending.
    pub line: &'a [u8],
    pub known: Known,
    name_length: usize,
}

impl<'a> Field<'a> {
    pub fn name(&self) -> &'a [u8] {
        &self.line[..self.name_length]
    }

    pub fn value(&self) -> &'a [u8] {
        &self.line[self.name_length + 2..self.line.len() - 2]
    }
}

impl Fields {
    /// The caller vouches that the name is a token and that the value holds no line break.
    pub fn push(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        let start = self.lines.len() as u32;
        self.lines.reserve(name.len() + value.len() + 4);
        for part in [name, b": ", value, b"\r\n"] {
            self.lines.extend_from_slice(part);
        }
        let known = Known::of(name);
        self.present |= 1 << known as u32;
        self.spans.push(Span { line: start..self.lines.len() as u32, name_length: name.len() as u32, known });
    }

    pub fn push_number(&mut self, name: &str, value: u64) {
        self.push(name, itoa::Buffer::new().format(value));
    }

    pub fn clear(&mut self) {
        self.lines.clear();
        self.spans.clear();
        self.present = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// Every line, ready for the wire.
    pub fn lines(&self) -> &[u8] {
        &self.lines
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        self.spans.iter().map(|span| self.field(span))
    }

    pub fn has(&self, known: Known) -> bool {
        self.present & (1 << known as u32) != 0
    }

    pub fn all(&self, known: Known) -> impl Iterator<Item = &[u8]> + Clone {
        let spans = if self.has(known) { &self.spans[..] } else { &[] };
        spans.iter().filter(move |span| span.known == known).map(|span| self.field(span).value())
    }

    pub fn first(&self, known: Known) -> Option<&[u8]> {
        self.all(known).next()
    }

    /// The value of every line called `name`, in any case.
    pub fn named<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let same_length = self.spans.iter().filter(move |span| span.name_length as usize == name.len());
        let fields = same_length.map(|span| self.field(span));
        fields.filter(move |field| field.name().eq_ignore_ascii_case(name.as_bytes())).map(|field| field.value())
    }

    /// The comma-separated items of every line of a list field.
    pub fn tokens(&self, known: Known) -> impl Iterator<Item = &[u8]> + Clone {
        let items = self.all(known).flat_map(|value| value.split(|byte| *byte == b','));
        items.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
    }

    pub fn has_token(&self, known: Known, token: impl AsRef<[u8]>) -> bool {
        self.has(known) && self.tokens(known).any(|found| found.eq_ignore_ascii_case(token.as_ref()))
    }

    fn field(&self, span: &Span) -> Field<'_> {
        let line = &self.lines[span.line.start as usize..span.line.end as usize];
        Field { line, known: span.known, name_length: span.name_length as usize }
    }
}
