//! Drawn requests: what they mean, and one of the ways of spelling that.

use bytes::Bytes;
use fastrand::Rng;
use gateway::base::head::{BodyLength, RequestHead};

use super::plan::{Row, pick};

pub const ADDRESSES: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
pub const CLIENTS: [&str; 2] = ["acme", "shop"];
pub const USERS: [&str; 2] = ["ann", "bob"];

#[derive(Clone, Debug)]
pub struct Call {
    pub address: &'static str,
    /// Also its key.
    pub client: Option<&'static str>,
    pub user: &'static str,
    /// What backends may take it for. `/other` stands for any path that no policy names.
    pub paths: Vec<&'static str>,
    pub methods: Vec<&'static str>,
    is_plain: bool,
    has_quoted_cookie: bool,
    target: String,
    fields: Vec<(&'static str, String)>,
    body: String,
}

impl Call {
    pub fn draw(rng: &mut Rng) -> Self {
        let (address, user) = (pick(rng, &ADDRESSES), pick(rng, &USERS));
        let spellings: [(&str, &[&str], bool); 8] = [
            ("/a/", &["/a"], true),
            ("/A", &["/a"], false),
            ("/%61;v=1", &["/a"], false),
            ("/b/../a", &["/a", "/other"], false),
            ("//b/a", &["/other", "/a"], false),
            ("/a%2F", &["/other", "/a"], false),
            ("/a%2F..%2Fb", &["/other", "/b"], false),
            ("/c", &["/other"], true),
        ];
        let (path, paths, is_plain) = match rng.u8(..4) {
            0 => pick(rng, &spellings),
            1 => ("/b", &["/b"][..], true),
            _ => ("/a", &["/a"][..], true),
        };
        let mut methods = vec![pick(rng, &["POST", "POST", "POST", "PUT", "GET", "OPTIONS"])];
        let typed = |rng: &mut Rng| pick(rng, &[user.to_owned(), user.to_uppercase()]);
        let has_quoted_cookie = rng.u8(..8) == 0;
        let mut fields = vec![
            (
                "X-Forwarded-For",
                pick(rng, &[address.to_owned(), format!("198.51.100.9, ::ffff:{address}"), format!("{address}:80")]),
            ),
            ("X-User", typed(rng)),
            ("Cookie", if has_quoted_cookie { format!("u=\"{user}\"") } else { format!("a=1; u={}", typed(rng)) }),
        ];
        let mut target = format!("{path}?u=%20{}", typed(rng));
        if methods[0] == "POST" && rng.u8(..8) == 0 {
            methods.push("PUT");
            if rng.bool() {
                target += "&_method=PUT";
            } else {
                fields.push(("X-HTTP-Method-Override", "put".to_owned()));
            }
        }
        let (kind, body) = match (rng.u8(..3), typed(rng)) {
            (0, user) => ("application/json", format!(r#"{{"U":"{user} "}}"#)),
            (1, user) => ("application/x-www-form-urlencoded", format!("x=1&u={user}")),
            (_, user) => (
                "multipart/form-data; boundary=x",
                format!("--x\r\nContent-Disposition: form-data; name=\"u\"\r\n\r\n{user}\r\n--x--\r\n"),
            ),
        };
        fields.push(("Content-Type", kind.to_owned()));
        let client = (rng.u8(..3) == 0).then(|| pick(rng, &CLIENTS));
        fields.extend(client.map(|key| (pick(rng, &["X-API-Key", "x_api_key"]), key.to_owned())));
        Self {
            address,
            client,
            user,
            paths: paths.to_vec(),
            methods,
            is_plain,
            has_quoted_cookie,
            target,
            fields,
            body,
        }
    }

    pub fn request(&self) -> (RequestHead, Bytes) {
        let mut head = RequestHead::described(self.methods[0], &self.target).unwrap();
        self.fields.iter().for_each(|(name, value)| head.add_field(name, value).unwrap());
        head.body = BodyLength::Known(self.body.len() as u64);
        (head, Bytes::from(self.body.clone()))
    }

    /// The same caller's question to the quota route.
    pub fn about_quota(&self) -> Self {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("method", self.methods[0]), ("path", &self.target)])
            .finish();
        Self { methods: vec!["GET"], target: format!("/_gateway/quota?{query}"), ..self.clone() }
    }

    /// Whom a row counts this as, when it is read as `method`.
    pub fn values(&self, row: &Row, method: &'static str) -> Vec<&'static str> {
        match row.per {
            "client" => vec![self.client.unwrap_or(self.address)],
            "ip" => vec![self.address],
            "global" => Vec::new(),
            "header:X-User" | "cookie:u" => vec![self.user],
            "ip+body:u" => vec![self.address, self.user],
            _ => vec![self.address, self.user, method],
        }
    }

    pub fn has_doubtful_value(&self, row: &Row) -> bool {
        row.per == "cookie:u" && self.has_quoted_cookie
    }

    pub fn may_reset(&self, row: &Row) -> bool {
        // Under no endpoint, no case is the wrong one.
        let is_plain = self.is_plain || (row.endpoint.is_empty() && self.target.starts_with("/A"));
        let does_nothing = self.methods[0] == "OPTIONS" || (self.methods[0] == "GET" && row.per.contains("body"));
        is_plain && self.methods.len() == 1 && !does_nothing
    }
}

impl std::fmt::Display for Call {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} {} from {} as {:?}", self.methods.join("|"), self.target, self.address, self.client)
    }
}
