//! Three gateways edit one fleet's records through partitions, restarts and the loss of Redis's data.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use gateway::config::FileKind;
use gateway::config::change::{EditError, Editor, Live, NewKey};
use gateway::fleet::{Keeper, Register};
use gateway::identity::networks;
use gateway::store::{Ledger, Store};
use tokio::runtime::Handle;

use super::node::Cable;
use crate::fleet::MASTER_KEY;
use crate::support::*;

const STEPS: usize = 80;

/// What is in force: each policy's limit, each listed address and each client's tier, under its name.
type View = BTreeMap<String, String>;

struct Process {
    config: Arc<Live>,
    register: Arc<Register>,
    keeper: Keeper,
}

struct Member {
    site: Site,
    cable: Cable,
    process: Process,
}

impl Process {
    fn start(site: &Site, runtime: &Handle) -> Self {
        let (config, ledger) =
            (Arc::new(Live::load(site.setup(), site.clock.clone()).unwrap()), Arc::<Ledger>::default());
        ledger.attach(&site.path("state"), site.clock.now());
        let register = Arc::new(runtime.block_on(async {
            let counters = Arc::new(Store::new(&config.boot.store, &site.clock).counters().await);
            Register::new(ledger, counters, config.boot.vault.clone(), site.clock.clone())
        }));
        let process = Self { keeper: Keeper::new(Arc::clone(&register), Arc::clone(&config)), config, register };
        process.exchange();
        process
    }

    fn exchange(&self) -> bool {
        let is_synced = self.register.sync().is_ok();
        self.keeper.follow(is_synced);
        is_synced
    }

    fn view(&self) -> View {
        let snapshot = self.config.snapshot();
        let written = snapshot.policies.all().filter(|policy| !policy.id.starts_with("tier:"));
        let policies = written.map(|policy| (policy.id.clone(), policy.limits[0].rule.limit.to_string()));
        let listed = snapshot
            .blocklist
            .entries()
            .iter()
            .map(|(network, entry)| (networks::format(*network), entry.description.clone()));
        let tier = |tier| snapshot.tiers.name(tier).unwrap().to_owned();
        let clients = snapshot.clients.all().map(|client| (client.name.to_string(), tier(client.tier)));
        policies.chain(listed).chain(clients).collect()
    }

    /// Makes a drawn change. Returns the thing, and what it now is.
    fn edit(&self, rng: &mut Rng, step: usize) -> Result<(String, Option<String>), EditError> {
        let (policy, address) = (format!("p{}", rng.u8(..3)), format!("192.0.2.{}", rng.u8(..3)));
        let (network, value, choice) = (networks::parse(&address).unwrap(), (100 + step).to_string(), rng.u8(..6));
        let snapshot = self.config.snapshot();
        let keys = snapshot.clients.keys_in_file_order();
        let ((id, key), tier) = (keys[rng.usize(..keys.len())], super::plan::pick(rng, &["free", "basic", "premium"]));
        let name = format!("client {step}");
        let (thing, value) = match choice {
            0 => (&policy, Some(&*value)),
            1 => (&policy, None),
            2 => (&address, Some(&*value)),
            3 => (&address, None),
            4 => (&name, Some(tier)),
            _ => (&key.client.name.to_string(), Some(tier)),
        };
        self.keeper.edit("ann", "edit", |editor| match (choice, value) {
            (0, Some(limit)) => {
                editor.put_policy(thing, &vec![("endpoint", format!("/{thing}")), ("limit", format!("{limit}/s"))])
            }
            (1, _) => editor.delete_policy(thing),
            (2, Some(description)) => editor.add_to_list(FileKind::Blocklist, network, description, None, 0),
            (3, _) => editor.remove_from_list(FileKind::Blocklist, network),
            (4, _) => editor.add_key(&NewKey::generate(thing, tier, false, None)?),
            _ => editor.change_keys(&[*id], &vec![("tier", tier.to_owned())]),
        })?;
        Ok((thing.clone(), value.map(str::to_owned)))
    }
}

impl Member {
    fn new(redis: &Redis, runtime: &Handle) -> Self {
        let cable = runtime.block_on(Cable::to(redis));
        let site = Site::new("[fleet]").on_url(&format!("redis://127.0.0.1:{}", cable.port));
        let site = site.variable("GATEWAY_MASTER_KEY", MASTER_KEY).policies("id,endpoint,limit\np0,/p0,5/s\n");
        let site =
            site.file("clients.csv", "api_key,client_name,tier\nk,acme,free\n").file("ip_blocklist.csv", "192.0.2.0\n");
        site.clock.set(1_800_000_000_000);
        Self { process: Process::start(&site, runtime), site, cable }
    }

    fn set_cut(&self, is_cut: bool) {
        self.cable.set_cut(is_cut);
        eventually(|| self.process.exchange() != is_cut);
    }
}

/// `trace` tells what was done, should it fail.
pub fn run(seed: u64, redis: &Redis, runtime: &Handle, trace: &mut Vec<String>) {
    redis.query::<()>("FLUSHALL");
    let (mut rng, mut members) = (Rng::with_seed(seed), [(); 3].map(|()| Member::new(redis, runtime)));
    let mut acknowledged = members[0].process.view();
    let mut ever: Vec<(String, String)> = acknowledged.clone().into_iter().collect();
    for step in 0..STEPS {
        members.iter().for_each(|member| member.site.advance(10));
        let (number, event) = (rng.usize(..3), rng.u8(..100));
        let member = &mut members[number];
        let done = match event {
            0..55 => match member.process.edit(&mut rng, step) {
                Ok((thing, value)) => {
                    assert!(!member.cable.is_cut(), "a change was acknowledged without Redis");
                    assert_eq!(
                        member.process.view().get(&thing),
                        value.as_ref(),
                        "{thing} is not in force where it was changed"
                    );
                    acknowledged.remove(&thing);
                    acknowledged.extend(value.clone().map(|value| (thing.clone(), value)));
                    ever.extend(value.clone().map(|value| (thing.clone(), value)));
                    format!("sets {thing} to {value:?}")
                }
                Err(EditError::Unavailable) if member.cable.is_cut() => "is refused a change".to_owned(),
                Err(EditError::NotFound(what)) => what,
                Err(error) => panic!("{error}"),
            },
            55..75 => format!("exchanges: {}", member.process.exchange()),
            75..85 => {
                let before = member.process.view();
                member.process = Process::start(&member.site, runtime);
                assert!(!member.cable.is_cut() || member.process.view() == before, "its copy on disk lacks something");
                "restarts".to_owned()
            }
            85..93 => {
                redis.query::<()>("FLUSHALL");
                "finds Redis emptied".to_owned()
            }
            _ => {
                member.set_cut(!member.cable.is_cut());
                format!("is cut off: {}", member.cable.is_cut())
            }
        };
        trace.push(format!("{step:>3} gateway {number} {done}"));
        assert!(
            member.process.view().into_iter().all(|said| ever.contains(&said)),
            "it has what was never acknowledged"
        );
    }
    members.iter().for_each(|member| member.set_cut(false));
    let newcomer = Member::new(redis, runtime);
    for member in members.iter().chain([&newcomer]) {
        assert!(member.process.exchange());
        assert_eq!(member.process.view(), acknowledged, "the fleet has not converged on what was acknowledged");
    }
}
