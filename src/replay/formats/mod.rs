//! Finds out from each line alone which server wrote it, behind whatever Docker, Kubernetes or syslog put before it.

mod json;
mod text;

use self::json::Record;
use self::text::Stamps;
use super::entry::Entry;

pub const KNOWN: &str = "common, combined and vhost_combined; the defaults of ingress-nginx, Envoy, Istio and AWS load \
    balancers; HAProxy's httplog; Traefik's two formats; and the JSON of Caddy, Envoy Gateway and this gateway";
/// A line may be a field of Docker's record, and that a field of the journal's.
const MAX_WRAPPINGS: usize = 2;

#[derive(Default)]
pub struct Parser {
    stamps: Stamps,
}

impl Parser {
    pub fn parse(&mut self, line: &[u8]) -> Option<Entry> {
        match str::from_utf8(line) {
            Ok(text) => self.unwrap(text, MAX_WRAPPINGS),
            Err(_) => self.unwrap(&String::from_utf8_lossy(line), MAX_WRAPPINGS),
        }
    }

    fn unwrap(&mut self, line: &str, wrappings: usize) -> Option<Entry> {
        let line = line.trim_start_matches('\u{feff}').trim_ascii();
        match json::read(line) {
            Some(Record::Request(entry)) => Some(entry),
            Some(Record::Wrapped(inner)) => self.unwrap(&inner, wrappings.checked_sub(1)?),
            None => text::read(line, &mut self.stamps),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::dates;

    /// With whether the format names the host.
    const LINES: [(&str, bool); 16] = [
        (r#"<ip> - ann [01/Mar/2027:01:00:00 +0100] "POST <path> HTTP/1.1" 401 5"#, false),
        (r#"<ip> - a [b [2027-03-01T00:00:00+00:00] "POST <path> HTTP/1.1" 401 - "-" "<agent>""#, false),
        (r#"shop.test:443 <ip> - - [01/Mar/2027:00:00:00 +0000] "POST <path> HTTP/1.1" 401 5 "-" "<agent>""#, true),
        (
            r#"<ip> - - [01/Mar/2027:00:00:00 +0000] "POST <path> HTTP/2.0" 401 5 "-" "<agent>" 90 0.004 [default-shop-80] [] 10.0.0.5:80 5 0.004 401 9f"#,
            false,
        ),
        (
            r#"<ip> - - [01/Mar/2027:00:00:00 +0000] "POST <path> HTTP/1.1" 401 5 "-" "<agent>" 7 "shop@file" "http://10.0.0.5:80" 4ms"#,
            false,
        ),
        (
            r#"[2027-03-01T00:00:00.000Z] "POST <path> HTTP/1.1" 401 - 0 5 4 3 "<ip>" "<raw agent>" "9f" "shop.test" "10.0.0.5:80""#,
            true,
        ),
        (
            r#"[2027-03-01T00:00:00.000Z] "POST <path> HTTP/1.1" 401 - via_upstream - "-" 0 5 4 3 "-" "<raw agent>" "9f" "shop.test" "10.0.0.5:80" inbound|80|| 127.0.0.6:4 10.0.0.5:80 <node> - default"#,
            true,
        ),
        (
            r#"<ip>:50312 [01/Mar/2027:00:00:00.000] web~ shop/a 0/0/1/3/4 401 5 - - ---- 2/2/1/1/0 0/0 {a [b]} "POST <path> HTTP/1.1""#,
            false,
        ),
        (
            r#"h2 2027-03-01T00:00:00.000000Z app/shop/01 <ip>:50312 10.0.0.5:80 0.0 0.0 0.0 401 401 90 5 "POST https://shop.test:443<path> HTTP/2.0" "<agent>" - -"#,
            true,
        ),
        (
            r#"2027-03-01T00:00:00.000000Z shop <node> - -1 -1 -1 401 0 90 5 "POST http://shop.test:80<path> HTTP/1.1" "<agent>" - -"#,
            true,
        ),
        (
            r#"{"ts":1803859200.0,"request":{"remote_ip":"<ip>","method":"POST","host":"shop.test","uri":"<path>","headers":{"User-Agent":["<agent>"]}},"size":5,"status":401}"#,
            true,
        ),
        (
            r#"{"ts":"2027-03-01T00:00:00Z","request":{"remote_ip":"10.0.0.1","client_ip":"<ip>","method":"POST","host":"shop.test","uri":"<path>"},"size":5,"status":401}"#,
            true,
        ),
        (
            r#"{"ClientHost":"<ip>","DownstreamStatus":401,"RequestHost":"shop.test","RequestMethod":"POST","RequestPath":"<path>","StartUTC":"2027-03-01T00:00:00Z"}"#,
            true,
        ),
        (
            r#"{":authority":"shop.test","downstream_remote_address":"<node>","method":"POST","response_code":401,"start_time":"2027-03-01T00:00:00Z","x-envoy-origin-path":"<path>","x-forwarded-for":null}"#,
            true,
        ),
        (
            r#"{"authority":"shop.test","downstream_remote_address":"10.0.0.1:4","method":"POST","response_code":"401","start_time":"2027-03-01T00:00:00Z","path":"<path>","x_forwarded_for":"<ip>"}"#,
            true,
        ),
        (
            r#"{"time":"2027-03-01T00:00:00Z","address":"<ip>","method":"POST","host":"shop.test","path":"<path>","decision":"allowed","status":401,"durationMs":1}"#,
            true,
        ),
    ];
    const PREFIXES: [&str; 8] = [
        "",
        "web-1  | ",
        "\x1b[36mweb_1  |\x1b[0m ",
        "[pod/shop-7d/web] 2026-01-01T10:00:00.123456789Z ",
        "2026-01-01T10:00:00.123456789Z stdout F ",
        "Jan  1 10:00:00 10.9.9.9 web[812]: ",
        "<134>1 2026-01-01T10:00:00Z 10.9.9.9 web 812 - - ",
        "2026-01-01T10:00:00+01:00 edge web: ",
    ];

    fn parse(line: &str) -> Option<Entry> {
        Parser::default().parse(line.as_bytes())
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn every_format_says_the_same_behind_any_prefix_and_whatever_the_user_agent(
            prefix in prop::sample::select(&PREFIXES[..]),
            (ip, node) in prop::sample::select(&[("192.0.2.1", "192.0.2.1:4"), ("2001:db8::1", "[2001:db8::1]:4")][..]),
            agent in r#"[ -~]{0,30}|[\] "{}\\]{0,9}"#,
            path in r"/[a-z?=\[\]{}]{0,9}",
            in_docker: bool,
            cut: prop::sample::Index,
        ) {
            for (format, has_host) in LINES {
                let escaped = agent.replace('\\', "\\\\").replace('"', "\\\"");
                let bare = format.replace("<ip>", ip).replace("<node>", node).replace("<path>", &path);
                let mut line = prefix.to_owned() + &bare.replace("<agent>", &escaped).replace("<raw agent>", &agent);
                if in_docker {
                    line = serde_json::json!({"log": line + "\n", "stream": "stdout"}).to_string();
                }
                let entry = parse(&line).unwrap_or_else(|| panic!("unreadable: {line}"));
                let said = (dates::format(entry.time), entry.address.to_string(), entry.method.as_str(), &*entry.target, entry.status);
                prop_assert_eq!(said, ("2027-03-01T00:00:00Z".into(), ip.into(), "POST", &*path, 401), "{}", line);
                prop_assert_eq!((entry.host.starts_with("shop.test"), &*entry.forwarded_for), (has_host, ""), "{}", line);
                prop_assert!(parse(&line[..cut.index(line.len())]).is_none_or(|short| short.status == 401));
            }
        }
    }

    #[test]
    fn earlier_hops_escapes_and_clients_that_left_are_read() {
        let lines = [
            r#"::1 - - [01/Mar/2027:00:00:00 +0000] "GET /\x22 HTTP/1.1" 499 0 "-" "a" "192.0.2.1""#,
            r#"[2027-03-01T00:00:00Z] "GET /%22 HTTP/2" 0 DC 0 0 4 - "192.0.2.1,::1" "a" "9f" "-" "-""#,
            r#"::1:4 [01/Mar/2027:00:00:00.000] web shop/a 0/0/1/-1/4 -1 0 - - CD-- 2/2/1/1/0 0/0 "GET /#22 HTTP/1.1""#,
        ];
        for (line, earlier) in lines.into_iter().zip(["192.0.2.1", "192.0.2.1", ""]) {
            let Entry { address, target, status, forwarded_for, .. } = parse(line).unwrap();
            assert_eq!((address.is_loopback(), &*target, status, &*forwarded_for), (true, "/%22", 499, earlier));
        }
    }

    #[test]
    fn caddys_error_line_about_a_request_is_not_a_second_request() {
        assert_eq!(parse(r#"{"ts":1,"request":{"remote_ip":"::1","method":"GET","uri":"/"},"status":502}"#), None);
    }
}
