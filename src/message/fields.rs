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
    /// Inlined, so that for a name that the gateway writes itself it costs nothing.
    #[inline(always)]
    fn of(name: &[u8]) -> Self {
        match name.len() {
            2 if is(name, b"te") => Self::Te,
            4 if is(name, b"host") => Self::Host,
            6 if is(name, b"cookie") => Self::Cookie,
            6 if is(name, b"expect") => Self::Expect,
            6 if is(name, b"origin") => Self::Origin,
            7 if is(name, b"trailer") => Self::Trailer,
            7 if is(name, b"upgrade") => Self::Upgrade,
            9 if is(name, b"forwarded") => Self::Forwarded,
            10 if is(name, b"connection") => Self::Connection,
            10 if is(name, b"keep-alive") => Self::OtherHopByHop,
            12 if is(name, b"content-type") => Self::ContentType,
            13 if is(name, b"authorization") => Self::Authorization,
            14 if is(name, b"content-length") => Self::ContentLength,
            15 if is(name, b"x-forwarded-for") => Self::XForwardedFor,
            15 if is(name, b"x-response-time") => Self::RateLimit,
            16 if is(name, b"x-forwarded-host") => Self::XForwardedHost,
            16 if is(name, b"proxy-connection") => Self::OtherHopByHop,
            17 if is(name, b"transfer-encoding") => Self::TransferEncoding,
            17 if is(name, b"x-forwarded-proto") => Self::XForwardedProto,
            17 if is(name, b"x-ratelimit-limit") || is(name, b"x-ratelimit-reset") => Self::RateLimit,
            18 if is(name, b"proxy-authenticate") => Self::OtherHopByHop,
            19 if is(name, b"proxy-authorization") => Self::OtherHopByHop,
            21 if is(name, b"x-ratelimit-remaining") => Self::RateLimit,
            _ => Self::Other,
        }
    }
}

/// Among the characters of a token, setting one bit can make a letter or a hyphen only out of itself or its capital.
#[inline(always)]
fn is<const N: usize>(token: &[u8], lower: &[u8; N]) -> bool {
    token.first_chunk().is_some_and(|token: &[u8; N]| token.map(|byte| byte | 0x20) == *lower)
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
    #[inline(always)]
    pub fn push(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        let start = self.lines.len() as u32;
        self.lines.reserve(name.len() + value.len() + 4);
        self.lines.extend_from_slice(name);
        self.lines.extend_from_slice(b": ");
        self.lines.extend_from_slice(value);
        self.lines.extend_from_slice(b"\r\n");
        let known = Known::of(name);
        self.present |= 1 << known as u32;
        self.spans.push(Span { line: start..self.lines.len() as u32, name_length: name.len() as u32, known });
    }

    #[inline(always)]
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

    #[inline]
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
