//! Real Redis servers: alone, under sentinels, and as a cluster.

use std::process::Command;

use tempfile::TempDir;

use super::{Process, eventually, free_port, run};

/// Runs `scenario` with no Redis, and then with one.
pub fn on_both_stores(scenario: impl Fn(Option<&Redis>)) {
    scenario(None);
    eprintln!("passed on the embedded store; now on Redis");
    scenario(Some(&Redis::start()));
}

pub struct Redis {
    pub port: u16,
    pub process: Process,
    folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `{port}` in `settings` stands for the port.
    pub fn with(settings: &str) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let base = format!(
            "bind 127.0.0.1\nport {port}\nsave \"\"\nrepl-diskless-sync-delay 0\ndir {}\n",
            folder.path().display()
        );
        std::fs::write(folder.path().join("redis.conf"), base + &settings.replace("{port}", &port.to_string()))
            .unwrap();
        let redis = Self { port, process: Self::launch(&folder, port, settings.contains("sentinel")), folder };
        eventually(|| redis.process.output().contains("Ready to accept") || settings.contains("sentinel"));
        redis
    }

    /// A cluster of one node, as managed services sell.
    pub fn one_shard(settings: &str) -> Self {
        let redis = Self::with(&format!("cluster-enabled yes\n{settings}"));
        let () = redis::cmd("CLUSTER")
            .arg("ADDSLOTS")
            .arg(Vec::from_iter(0..16_384))
            .query(&mut redis.connection())
            .unwrap();
        eventually(|| redis.query::<String>("CLUSTER INFO").contains("cluster_state:ok"));
        redis
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::launch(&self.folder, self.port, false);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connection(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    #[track_caller]
    pub fn query<T: redis::FromRedisValue>(&self, words: &str) -> T {
        let words: Vec<&str> = words.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connection()).unwrap()
    }

    pub fn counter_keys(&self) -> Vec<String> {
        self.query::<Vec<String>>("KEYS *")
            .into_iter()
            .filter(|key| !key.contains("{fleet}") && !key.contains("{probe}"))
            .collect()
    }

    pub fn statistic(&self, section: &str, name: &str) -> String {
        let report: String = self.query(&format!("INFO {section}"));
        report.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("").to_owned()
    }

    pub fn dump(&self) -> Vec<u8> {
        self.query::<()>("CONFIG SET rdbcompression no");
        self.query::<()>("SAVE");
        std::fs::read(self.folder.path().join("dump.rdb")).unwrap()
    }

    fn launch(folder: &TempDir, port: u16, is_sentinel: bool) -> Process {
        Process::listening(
            Command::new("redis-server")
                .arg(folder.path().join("redis.conf"))
                .args(is_sentinel.then_some("--sentinel")),
            port,
        )
    }
}

fn hosts(servers: &[Redis]) -> Vec<String> {
    servers.iter().map(|server| format!("127.0.0.1:{}", server.port)).collect()
}

pub struct Sentinels {
    pub primary: Redis,
    pub replica: Redis,
    pub sentinels: [Redis; 3],
}

impl Sentinels {
    pub fn start() -> Self {
        let primary = Redis::start();
        let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", primary.port));
        eventually(|| replica.statistic("replication", "master_link_status") == "up");
        let settings = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000",
            primary.port
        );
        let sentinels = [(); 3].map(|()| Redis::with(&settings));
        eventually(|| {
            sentinels.iter().all(|one| one.statistic("sentinel", "master0").ends_with("slaves=1,sentinels=3"))
        });
        Self { primary, replica, sentinels }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", hosts(&self.sentinels).join(","))
    }

    pub fn all_name(&self, server: &Redis) -> bool {
        self.sentinels
            .iter()
            .all(|one| one.query::<(String, u16)>("SENTINEL get-master-addr-by-name main").1 == server.port)
    }
}

pub struct Cluster(pub [Redis; 3]);

impl Cluster {
    pub fn start() -> Self {
        Self::with(String::new)
    }

    /// `settings` is called for each node.
    pub fn with(mut settings: impl FnMut() -> String) -> Self {
        let cluster = Self([(); 3].map(|()| Redis::with(&format!("cluster-enabled yes\n{}", settings()))));
        let (code, output) = run(
            Command::new("redis-cli").args(["--cluster", "create"]).args(hosts(&cluster.0)).arg("--cluster-yes"),
            b"",
        );
        assert_eq!(code, 0, "{output}");
        cluster.wait_until_well();
        cluster
    }

    pub fn wait_until_well(&self) {
        eventually(|| self.0.iter().all(|node| node.query::<String>("CLUSTER INFO").contains("cluster_state:ok")));
    }

    pub fn url(&self) -> String {
        format!("redis+cluster://{}", hosts(&self.0).join(","))
    }
}
