//! A plain HTTP/1.1 client that shows exactly what was on the wire.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

/// A request or a reply.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.first_line[9..12].parse().unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.fields.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str()).collect()
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> Option<&str> {
        assert!(self.all(name).len() <= 1, "{name} is repeated in {self:?}");
        self.all(name).pop()
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self.field(name).unwrap_or_else(|| panic!("no {name} in {self:?}")).parse().unwrap()
    }

    /// The status, the limit and what remains of it.
    #[track_caller]
    pub fn standing(&self) -> (u16, u64, u64) {
        (self.status(), self.number("X-RateLimit-Limit"), self.number("X-RateLimit-Remaining"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {} {}", self.first_line, self.text()))
    }

    /// The status and message of one of the gateway's own errors.
    #[track_caller]
    pub fn error(&self) -> (u16, String) {
        (self.status(), self.json()["error"]["message"].as_str().unwrap().to_owned())
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// The other end may have closed already; reading will show that.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
        self
    }

    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        (self.0.read_until(b'\n', &mut line).ok()? > 0).then(|| String::from_utf8_lossy(&line).trim_end().to_owned())
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { first_line: self.line()?, fields: self.fields()?, ..Message::default() })
    }

    /// `None` if it is cut short.
    pub fn body_of(&mut self, mut message: Message) -> Option<Message> {
        if message.field("Transfer-Encoding").is_some() {
            while let Some(chunk) = Some(self.chunk()?).filter(|chunk| !chunk.is_empty()) {
                message.body.extend(chunk);
            }
            message.trailers = self.fields()?;
        } else if let Some(length) = message.field("Content-Length") {
            message.body = self.bytes(length.parse().unwrap())?;
        } else if message.first_line.starts_with("HTTP/") {
            self.0.read_to_end(&mut message.body).ok()?;
        }
        Some(message)
    }

    pub fn message(&mut self) -> Option<Message> {
        self.head().and_then(|head| self.body_of(head))
    }

    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        match usize::from_str_radix(&self.line()?, 16).unwrap() {
            0 => Some(Vec::new()),
            size => self.bytes(size).filter(|_| self.line().is_some()),
        }
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// Waits for the other end to close, and fails if it sends more first.
    pub fn is_closed(&mut self) -> bool {
        self.0.read(&mut [0]).map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |read| read == 0)
    }

    fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Some(fields)
    }
}

/// A request that can be sent any number of times, each on a new connection.
#[derive(Clone)]
pub struct Call {
    address: SocketAddr,
    head: String,
    body: String,
}

impl Call {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        Self { address, head: format!("{method} {target} HTTP/1.1\r\n"), body: String::new() }
    }

    pub fn with(&self, name: &str, value: impl std::fmt::Display) -> Self {
        Self { head: format!("{}{name}: {value}\r\n", self.head), ..self.clone() }
    }

    pub fn key(&self, key: &str) -> Self {
        self.with("X-API-Key", key)
    }

    pub fn bearer(&self, token: &str) -> Self {
        self.with("Authorization", format!("Bearer {token}"))
    }

    /// The address is only header text, from the trusted loopback.
    pub fn forwarded_for(&self, address: &str) -> Self {
        self.with("X-Forwarded-For", address)
    }

    pub fn body(&self, content_type: &str, body: &str) -> Self {
        Self { body: body.to_owned(), ..self.with("Content-Type", content_type).with("Content-Length", body.len()) }
    }

    pub fn json(&self, body: Value) -> Self {
        self.body("application/json", &body.to_string())
    }

    pub fn wire(&self) -> String {
        let host = if self.head.contains("\nHost:") { "" } else { "Host: gateway.test\r\n" };
        format!("{}{host}\r\n{}", self.head, self.body)
    }

    /// Sends it and leaves the reply to be read.
    pub fn begin(&self) -> Connection {
        let mut connection = Connection::open(self.address);
        connection.send(self.wire());
        connection
    }

    pub fn try_send(&self) -> Option<Message> {
        Connection::over(TcpStream::connect(self.address).ok()?).send(self.wire()).message()
    }

    #[track_caller]
    pub fn send(&self) -> Message {
        self.try_send().expect("a whole reply")
    }

    #[track_caller]
    pub fn status(&self) -> u16 {
        self.send().status()
    }

    /// How many of `count` in a row are not refused with 429.
    pub fn admitted(&self, count: usize) -> usize {
        let mut connection = Connection::open(self.address);
        (0..count).filter(|_| Self::is_admitted(connection.send(self.wire()).message().unwrap().status())).count()
    }

    pub fn admitted_at_once(&self, count: usize) -> usize {
        super::at_once(count, |_| self.status()).into_iter().filter(|status| Self::is_admitted(*status)).count()
    }

    fn is_admitted(status: u16) -> bool {
        assert!(status < 500, "{status}");
        status != 429
    }
}
