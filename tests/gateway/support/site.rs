//! An operator's folder of configuration files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use gateway::base::clock::Clock;
use gateway::config::Setup;
use tempfile::TempDir;
use toml_edit::{DocumentMut, Item};

use super::{Backend, Gateway, Redis, Value};

pub const BINARY: &str = env!("CARGO_BIN_EXE_gateway");

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub struct Site {
    folder: TempDir,
    pub environment: Vec<(String, String)>,
    /// For a gateway that runs inside the test. It stands still until it is moved.
    pub clock: Clock,
}

impl Site {
    pub fn empty() -> Self {
        Self { folder: TempDir::new().unwrap(), environment: Vec::new(), clock: Clock::manual(Clock::system().now()) }
    }

    /// In front of the echo server, with the loopback as a trusted proxy, unless `settings` say otherwise.
    pub fn new(settings: &str) -> Self {
        let site = Self::empty().file("gateway.toml", settings).on_free_ports();
        let defaults = [("upstream", "builtin:echo"), ("identity.trusted_proxies", "127.0.0.1")];
        let is_absent =
            |(name, _): &(&str, &str)| !settings.contains(&format!("{} =", name.rsplit('.').next().unwrap()));
        defaults.into_iter().filter(is_absent).fold(site, |site, (name, value)| site.set(name, value))
    }

    pub fn with_policies(table: &str) -> Self {
        Self::new("").policies(table)
    }

    pub fn example(name: &str) -> Self {
        Self::copy_of(&repository("config/examples").join(name)).on_free_ports()
    }

    pub fn copy_of(folder: &Path) -> Self {
        let site = Self::empty();
        // Someone may have run an example, and its counters must not come along.
        let left_over = folder.starts_with(repository("config")).then(|| folder.join("state"));
        for path in
            files_below(folder).iter().filter(|path| !left_over.as_ref().is_some_and(|state| path.starts_with(state)))
        {
            site.write(path.strip_prefix(folder).unwrap().to_str().unwrap(), fs::read(path).unwrap());
        }
        site
    }

    pub fn on_free_ports(self) -> Self {
        let has_admin = self.read("gateway.toml").contains("[admin]");
        let site = self.set("listen", "127.0.0.1:0").set("workers", 2);
        if has_admin { site.with_admin() } else { site }
    }

    pub fn with_admin(self) -> Self {
        self.set("admin.listen", "127.0.0.1:0")
    }

    pub fn before(self, backend: &Backend) -> Self {
        self.set("upstream", backend.url())
    }

    pub fn on(self, redis: Option<&Redis>) -> Self {
        match redis {
            Some(redis) => self.on_url(&redis.url()),
            None => self.set("store.url", ""),
        }
    }

    /// With a long timeout, so that a busy test machine is not taken for an outage.
    pub fn on_url(self, url: &str) -> Self {
        self.set("store.url", url).set("store.timeout", "10s")
    }

    pub fn set(self, name: &str, value: impl Into<toml_edit::Value>) -> Self {
        self.change_setting(name, value);
        self
    }

    pub fn change_setting(&self, name: &str, value: impl Into<toml_edit::Value>) {
        let mut document: DocumentMut = self.read("gateway.toml").parse().unwrap();
        *name
            .split('.')
            .fold(document.as_item_mut(), |item, key| item.or_insert(toml_edit::table()).get_mut(key).unwrap()) =
            Item::Value(value.into());
        self.write("gateway.toml", document.to_string());
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn policies(self, table: &str) -> Self {
        self.file("rate_limit_policies.csv", table)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// In one step, so that the watcher never sees half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(".saving"), content)
            .and_then(|()| fs::rename(self.path(".saving"), self.path(name)))
            .unwrap();
    }

    pub fn append(&self, name: &str, line: &str) {
        self.write(name, format!("{}{line}\n", self.read(name)));
    }

    #[track_caller]
    pub fn replace(&self, name: &str, from: &str, to: &str) {
        assert!(self.read(name).contains(from), "{name} does not hold {from}");
        self.write(name, self.read(name).replace(from, to));
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// The name and text of every file below `name`.
    pub fn everything_in(&self, name: &str) -> String {
        let text = |path: &PathBuf| {
            format!(
                "\n{}\n{}",
                path.file_name().unwrap().display(),
                String::from_utf8_lossy(&fs::read(path).unwrap_or_default())
            )
        };
        files_below(&self.path(name)).iter().map(text).collect()
    }

    pub fn advance(&self, millis: u64) {
        self.clock.set(self.clock.now() + millis);
    }

    pub fn setup(&self) -> Setup {
        Setup {
            file: Some(self.path("gateway.toml")),
            environment: self.environment.iter().cloned().collect(),
            ..Setup::default()
        }
    }

    /// Runs the gateway inside the test, on the site's clock.
    pub fn start(&self) -> Gateway {
        Gateway::inside(self)
    }

    /// Runs the binary, in real time.
    pub fn spawn(&self) -> Gateway {
        Gateway::outside(&mut self.command(""))
    }

    /// The binary with `words` and `--config`.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.env_clear().envs(self.environment.iter().cloned()).args(words.split_whitespace());
        command.arg("--config").arg(self.path("gateway.toml"));
        command
    }

    pub fn run(&self, words: &str) -> (i32, String) {
        super::run(&mut self.command(words), b"")
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        let (_, output) = self.run(&format!("{words} --json"));
        serde_json::from_str(&output).unwrap_or_else(|_| panic!("not JSON: {output}"))
    }
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let paths = gateway::base::files::list(folder).into_iter().map(|(_, path)| path);
    paths
        .flat_map(
            |path| if path.is_dir() { files_below(&path) } else { Vec::from_iter(path.is_file().then_some(path)) },
        )
        .collect()
}
