//! Real proxies that ask the gateway, each set up with the manual's own snippet.

use std::net::SocketAddr;
use std::process::Command;

use super::{Backend, Call, Gateway, Process, Site, eventually, free_port, nginx, repository};

/// The first block of code after `heading`.
pub fn snippet(page: &str, heading: &str) -> String {
    let manual = std::fs::read_to_string(repository(page)).unwrap();
    let (_, section) = manual.split_once(&format!("{heading}\n")).unwrap();
    section.split("```").nth(1).unwrap().split_once('\n').unwrap().1.to_owned()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Nginx,
    IngressNginx,
    Caddy,
    Traefik,
    EnvoyAuthz,
    EnvoyService,
}

pub struct Front {
    pub address: SocketAddr,
    pub process: Process,
}

impl Kind {
    pub fn described_by(self) -> &'static str {
        match self {
            Self::IngressNginx => "x-original",
            Self::EnvoyAuthz => "request",
            _ => "x-forwarded",
        }
    }

    pub fn start(self, site: &Site, gateway: &Gateway, backend: &Backend) -> Front {
        let own = |heading| Front::snippet(heading, gateway, backend);
        match self {
            Self::Nginx => Front::nginx(site, &own("nginx")),
            Self::IngressNginx => Front::nginx(site, &as_the_controller_writes(&own("ingress-nginx"), backend)),
            Self::Caddy => Front::caddy(site, &own("Caddy")),
            Self::Traefik => Front::traefik(site, &own("Traefik"), "common"),
            Self::EnvoyAuthz => Front::envoy(site, &own("Envoy"), &own("Envoy with `ext_authz`")),
            Self::EnvoyService => Front::envoy(site, &own("Envoy"), &own("Envoy with the rate-limit service")),
        }
    }
}

impl Front {
    /// With the ports of this test.
    pub fn snippet(heading: &str, gateway: &Gateway, backend: &Backend) -> String {
        snippet("docs/decision-mode.md", &format!("### {heading}"))
            .replace("127.0.0.1:3000", &backend.address.to_string())
            .replace("127.0.0.1:8080", &gateway.address.to_string())
            .replace("port_value: 3000}", &format!("port_value: {}}}", backend.address.port()))
            .replace("port_value: 8080}", &format!("port_value: {}}}", gateway.address.port()))
    }

    fn listening(command: &mut Command, port: u16) -> Self {
        Self { process: Process::listening(command, port), address: ([127, 0, 0, 1], port).into() }
    }

    fn nginx(site: &Site, server: &str) -> Self {
        let (process, address) = nginx(&site.path(""), "", server);
        Self { address, process }
    }

    fn caddy(site: &Site, block: &str) -> Self {
        let port = free_port();
        let block = block.replace("example.com {", &format!("http://:{port} {{\nbind 127.0.0.1\nlog"));
        site.write("Caddyfile", format!("{{\nadmin off\nauto_https off\n}}\n{block}"));
        Self::listening(Command::new("caddy").arg("run").current_dir(site.path("")).env("HOME", site.path("")), port)
    }

    /// It listens before it has loaded its routes, so this waits for a health check, which is logged.
    pub fn traefik(site: &Site, routes: &str, log_format: &str) -> Self {
        let port = free_port();
        site.write("traefik/routes.yml", routes);
        let mut command = Command::new(repository("target/tools/traefik/bin/traefik"));
        command.args(["--global.checknewversion=false", "--global.sendanonymoususage=false", "--accesslog"]);
        command
            .arg(format!("--entrypoints.web.address=127.0.0.1:{port}"))
            .arg(format!("--accesslog.format={log_format}"));
        let front = Self::listening(command.arg("--providers.file.directory").arg(site.path("traefik")), port);
        eventually(|| Call::new(front.address, "GET", "/health").status() == 200);
        front
    }

    /// With a long timeout, so that a busy test machine is not taken for an outage.
    pub fn envoy(site: &Site, frame: &str, filters: &str) -> Self {
        let port = free_port();
        let config = frame
            .replace("0.0.0.0, port_value: 10000", &format!("127.0.0.1, port_value: {port}"))
            .replace("# One of the next two snippets goes here.", &filters.replace('\n', "\n          "));
        site.write("envoy.yaml", config.replace("timeout: 0.25s", "timeout: 20s"));
        let mut command = Command::new(repository("target/tools/envoy/envoy/_bin/envoy"));
        command.args(["--concurrency", "1", "--disable-hot-restart", "--file-flush-interval-msec", "20", "-c"]);
        Self::listening(command.arg(site.path("envoy.yaml")), port)
    }

    pub fn haproxy(site: &Site, backend: &Backend) -> Self {
        let port = free_port();
        let config = format!(
            "global\n log stdout local0\ndefaults\n mode http\n log global\n option httplog\n timeout connect 20s\n \
             timeout client 20s\n timeout server 20s\nlisten web\n bind 127.0.0.1:{port}\n server app {}\n",
            backend.address
        );
        site.write("haproxy.cfg", config);
        Self::listening(Command::new("haproxy").args(["-db", "-f"]).arg(site.path("haproxy.cfg")), port)
    }
}

/// The locations that ingress-nginx makes of these annotations, with the headers that it sets.
fn as_the_controller_writes(annotations: &str, backend: &Backend) -> String {
    let annotation = |name: &str| {
        let mut all = annotations.split("nginx.ingress.kubernetes.io/");
        all.find_map(|one| one.strip_prefix(name)).unwrap().trim_matches([':', '|', ' ', '\n'])
    };
    let [url, in_question, in_location, in_server] =
        ["auth-url", "auth-snippet", "configuration-snippet", "server-snippet"].map(annotation);
    format!(
        r#"{in_server}
        location = /_external-auth {{
            internal;
            proxy_pass_request_body off;
            proxy_set_header Content-Length "";
            proxy_set_header Host gateway.default.svc;
            proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
            proxy_set_header X-Original-Method $request_method;
            proxy_set_header X-Forwarded-For $remote_addr;
            {in_question}
            proxy_pass {url};
        }}
        location / {{ auth_request /_external-auth; {in_location} proxy_pass {}; }}"#,
        backend.url()
    )
}
