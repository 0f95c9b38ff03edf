//! Gives rows their meaning, and checks it.

mod addresses;
mod advice;
mod boot;
mod clients;
mod doubts;
mod examples;
pub mod json;
mod lists;
mod messages;
mod overlay;
mod own_numbers;
mod policies;
mod routes;
mod settings;
mod tiers;
mod tokens;
mod totals;

use std::cell::{Cell as Flag, OnceCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use tiers::WINDOWS as TIER_WINDOWS;

use self::overlay::Overlay;
use super::format::document::Document;
use super::format::{Cell, Row, Schema, Table, Text};
use super::records::{Held, Records, Topic};
use super::settings::{Boot, Settings};
use super::sources::Content;
use super::{Compiled, FileKind, Report, Setup, Severity, Snapshot, Sources, Vault};
use crate::base::invalid::{Fault, Parsed};
use crate::base::masking::mask;
use crate::base::{files, values};
use crate::identity::networks;
use crate::identity::sealing::{self, Keyring};
use crate::policy::Policies;

const TABLES: [&str; 18] = [
    "tls",
    "identity",
    "tiers",
    "store",
    "headers",
    "alerts",
    "admin",
    "log",
    "policy",
    "route",
    "proxy",
    "files",
    "matching",
    "cors",
    "bans",
    "retention",
    "fleet",
    "decision",
];

/// Reads every file. There is a snapshot unless the report holds an error.
pub fn load(setup: &Setup, sources: &Sources) -> (Option<Snapshot>, Report) {
    load_with(setup, sources, &Records::default())
}

/// The same with a fleet's records above the files. Each record is left with what was found of it.
pub fn load_with(setup: &Setup, sources: &Sources, records: &Records) -> (Option<Snapshot>, Report) {
    let report = Report::default();
    let snapshot = Reader { records: Some(records), ..Reader::new(setup, sources, &report) }
        .snapshot(records)
        .filter(|_| report.is_usable());
    (snapshot, report)
}

/// `current` with the keys of these records, without reading anything again. `None` if it takes a whole load.
pub fn add_keys(setup: &Setup, current: &Snapshot, new: &[&Held]) -> Option<Snapshot> {
    let (sources, report) = (Sources::default(), Report::default());
    let reader = Reader::new(setup, &sources, &report);
    reader.vault.get_or_init(|| current.boot.vault.clone());
    let mut clients = clients::Collector::new(&reader, &current.tiers, current.boot.decides_only);
    for held in new {
        let is_new_key = held.record.topic == Topic::Key && held.record.base.is_none();
        clients.add_key(&reader.row_of(held, 1, &[]).filter(|_| is_new_key)?);
    }
    let clients = current.clients.with_keys_of(&clients.finish().0).filter(|_| report.is_valid())?;
    Some(current.with_clients(clients))
}

/// What a process starts with, which can be had even when the rest of the configuration is invalid.
pub fn locate_boot(setup: &Setup) -> Option<Boot> {
    let (sources, report) = (Sources::default(), Report::default());
    let reader = Reader::new(setup, &sources, &report);
    let document = reader.document()?;
    let [top, store, proxy] = ["", "store", "proxy"].map(|name| document.table(name));
    Some(boot::read(&reader, &document, &top, &store, &proxy))
}

/// For commands that need a usable configuration and no more.
pub fn load_usable(setup: &Setup) -> anyhow::Result<Snapshot> {
    let (snapshot, report) = load(setup, &Sources::default());
    snapshot.ok_or_else(|| anyhow::anyhow!("{report}"))
}

/// The state folder and the master key, which can be found even when the rest of the configuration is invalid.
pub fn locate_state(setup: &Setup) -> anyhow::Result<(PathBuf, Vault)> {
    let (sources, report) = (Sources::default(), Report::default());
    let reader = Reader::new(setup, &sources, &report);
    let found = reader.document().map(|document| boot::read_state(&reader, &document.table("")));
    found
        .and_then(|(state_dir, vault)| Some((state_dir?, vault)))
        .filter(|_| report.is_usable())
        .ok_or_else(|| anyhow::anyhow!("{report}"))
}

/// Where each file would be if the settings file held `settings`.
pub(super) fn paths(setup: &Setup, settings: &[u8]) -> Vec<PathBuf> {
    let (sources, report) = (Sources::default(), Report::default());
    let document = Document::parse(String::new(), settings, setup, &report);
    document.map(|document| Reader::new(setup, &sources, &report).paths(&document)).unwrap_or_default()
}

/// What every part of one load needs.
struct Reader<'a> {
    setup: &'a Setup,
    sources: &'a Sources,
    report: &'a Report,
    vault: OnceCell<Vault>,
    keyring: OnceCell<Parsed<Keyring>>,
    records: Option<&'a Records>,
    /// Set only in a fleet.
    overlay: OnceCell<Overlay>,
    /// Whether the listener can be reached from other machines.
    is_exposed: Flag<bool>,
}

impl<'a> Reader<'a> {
    fn new(setup: &'a Setup, sources: &'a Sources, report: &'a Report) -> Self {
        Self {
            setup,
            sources,
            report,
            vault: OnceCell::new(),
            keyring: OnceCell::new(),
            records: None,
            overlay: OnceCell::new(),
            is_exposed: Flag::new(false),
        }
    }

    fn snapshot(&self, records: &Records) -> Option<Snapshot> {
        let document = self.document()?;
        let [top, store, proxy] = ["", "store", "proxy"].map(|name| document.table(name));
        let boot = boot::read(self, &document, &top, &store, &proxy);
        let paths = self.paths(&document);
        self.is_exposed.set(!boot.listen.ip().is_loopback());
        self.warn_of_stray_files(&paths);
        if boot.fleet.is_some() || !records.is_empty() {
            self.overlay.get_or_init(|| Overlay::new(records, paths.clone()));
        }
        let tiers = tiers::read(self, &document);
        let (mut settings, mut jwt, preflight_policy) = settings::read(self, &document, &top, &store, &boot, &tiers);
        let routes = routes::read(self, &document, &top, &proxy, settings.case_sensitive);
        top.refuse_unknown(&TABLES);
        proxy.refuse_unknown(&[]);
        store.refuse_unknown(&[]);
        self.lay_contact(&mut settings);
        let rows = |kind: FileKind, visit: &mut dyn FnMut(&Row<'_>)| self.each_row(&paths, kind, visit);
        let laid_rows = |topic: Topic, name: &dyn Fn(&Row<'_>) -> Option<String>, visit: &mut dyn FnMut(&Row<'_>)| {
            let mut spare = lists::MAX_FURTHER_RANGES;
            let mut lay = |row: &Row<'_>| self.visit_laid(topic, row, || name(row), &mut *visit);
            rows(topic.files()[0], &mut |row| lists::split_span(row, &mut spare, &mut lay));
            self.further_rows(topic).for_each(|row| visit(&row));
        };

        let mut clients = clients::Collector::new(self, &tiers, boot.decides_only);
        laid_rows(Topic::Key, &|row| self.key_id(row), &mut |row| clients.add_key(row));
        rows(FileKind::ClientCidr, &mut |row| {
            self.count_row(row);
            clients.add_range(row);
        });
        let (clients, unreadable) = clients.finish();

        let mut lists = lists::Collector::default();
        let network = |row: &Row<'_>| networks::parse(row.text("ip_or_cidr")?).ok().map(networks::format);
        laid_rows(Topic::Blocklist, &network, &mut |row| lists.block(row));
        laid_rows(Topic::Allowlist, &network, &mut |row| lists.allow(row));

        let (mut messages, mut message_rows) = (super::templates::Messages::default(), Vec::new());
        laid_rows(Topic::Message, &|row| row.text("block_type").map(str::to_lowercase), &mut |row| {
            messages::add(&mut messages, row);
            message_rows
                .extend(row.text("block_type").map(|kind| (kind.to_lowercase(), row.file.to_owned(), row.line)));
        });

        let mut policies = policies::Collector::new(self, &tiers, &settings, boot.decides_only, jwt.as_mut());
        document.array("policy").for_each(|row| policies.add(&row, FileKind::Settings));
        let mut limits = totals::RunningSum::default();
        rows(FileKind::Policies, &mut |row| {
            policies.add(row, FileKind::Policies);
            limits.add(row);
        });
        self.further_rows(Topic::Policy).for_each(|row| policies.add(&row, FileKind::Policies));
        let (policies, definitions) = policies.finish();

        unreadable.warn_where_read(&policies, self.report);
        messages::warn_of_unused(&message_rows, &policies, self.report);

        let (recorded, files_digest, wording_digest) =
            self.overlay.get().map(|overlay| overlay.outcome(records)).unwrap_or_default();
        let compiled = Compiled {
            policies: Policies::new(policies),
            allowlist: lists.allowed,
            blocklist: lists.blocked,
            boot,
            routes,
            settings,
            jwt,
            tiers,
            preflight_policy,
            definitions,
            messages,
            paths,
            recorded,
            files_digest,
            wording_digest,
        };
        let snapshot = Snapshot::new(clients, Arc::new(compiled));
        if self.report.is_usable() {
            advice::give(&snapshot, self.report);
        }
        Some(snapshot)
    }

    fn lay_contact(&self, settings: &mut Settings) {
        let cell = Cell { name: "email", text: settings.contact_email.clone().into(), ..Cell::default() };
        let row = Row::new("", 1, "", vec![cell], self.report);
        let take = |row: &Row<'_>| settings.contact_email = row.text("email").unwrap_or("").to_owned();
        self.visit_laid(Topic::Contact, &row, || Some("email".to_owned()), take);
    }

    fn document(&self) -> Option<Document<'a>> {
        let Some(path) = &self.setup.file else {
            return Document::parse("command line".to_owned(), b"", self.setup, self.report);
        };
        let name = path.display().to_string();
        let bytes = self.existing(path).map_err(|invalid| self.report.error(&name, 1, invalid)).ok()?;
        Document::parse(name, &bytes, self.setup, self.report)
    }

    fn paths(&self, document: &Document<'_>) -> Vec<PathBuf> {
        let Some(settings_file) = &self.setup.file else { return Vec::new() };
        let row = document.table("files");
        let csv = FileKind::ALL[1..].iter().map(|kind| {
            let named = self.path(&row, kind.key());
            // A file that is named and absent is a slip, and would quietly drop its rules.
            if let Some(Err(invalid)) = named.as_ref().map(|path| self.existing(path)) {
                row.error(kind.key(), invalid);
            }
            named.unwrap_or_else(|| self.setup.path(&kind.usual_name()))
        });
        let paths = std::iter::once(settings_file.clone()).chain(csv).collect();
        row.refuse_unknown(&[]);
        paths
    }

    fn warn_of_stray_files(&self, paths: &[PathBuf]) {
        let Some(folder) = paths.first().map(|settings| files::folder_of(settings)) else { return };
        let absent: Vec<&str> =
            paths.iter().filter(|path| !path.exists()).filter_map(|path| path.file_name()?.to_str()).collect();
        let is_read = |name: &str| paths.iter().any(|path| path.file_name().is_some_and(|own| own == name));
        for (name, path) in files::list(folder).into_iter().filter(|(name, _)| !is_read(name)) {
            if let Some(invalid) = doubts::about_stray_file(&name, absent.iter().copied()) {
                self.report.add(Severity::Warning, &path.display().to_string(), 1, "", invalid);
            }
        }
    }

    fn each_row(&self, paths: &[PathBuf], kind: FileKind, visit: &mut dyn FnMut(&Row<'_>)) {
        let Some(path) = paths.get(kind as usize) else { return };
        let name = path.display().to_string();
        match self.content(path) {
            Ok(Some(bytes)) if bytes.is_empty() && kind == FileKind::Policies => {
                let remedy = "put its rows back; if none are meant, give it a header line";
                let invalid = Fault::NoEffect.because("the file has no bytes at all, so it limits nothing", remedy);
                self.report.add(Severity::Warning, &name, 1, "", invalid);
            }
            Ok(Some(bytes)) => {
                if let Some(table) = Table::parse(&name, &bytes, Schema::of(kind), self.report) {
                    table.each_row(visit);
                }
            }
            Ok(None) => {}
            Err(invalid) => self.report.error(&name, 1, invalid),
        }
    }

    fn content(&self, path: &Path) -> Parsed<Content> {
        self.sources.read(path).map_err(|error| {
            Fault::FileError
                .because(format!("{} cannot be read: {error}", path.display()), "mend the file or its permissions")
        })
    }

    fn existing(&self, path: &Path) -> Parsed<Arc<Vec<u8>>> {
        let absent =
            || Fault::FileError.because(format!("{} does not exist", path.display()), "create it or mend the path");
        self.content(path)?.ok_or_else(absent)
    }

    fn path(&self, row: &Row<'_>, name: &'static str) -> Option<PathBuf> {
        row.get(name, |text| self.located(text))
    }

    /// A secret is easily put where the name of its file belongs, and an error about that file would repeat it.
    fn located(&self, written: &str) -> Parsed<PathBuf> {
        let path = self.setup.path(written);
        let is_content = written.contains("-----BEGIN") || written.contains("://") || sealing::is_sealed(written);
        if is_content && !path.exists() {
            return Err(Fault::FileError.because("this is not a file's name", "put it in a file, and name that here"));
        }
        Ok(path)
    }

    /// The content of a file that holds a secret or a key. The error has its name only if that looks like one.
    fn secret_file(&self, written: &str) -> Parsed<Text> {
        let is_name =
            mask(written) == written && (written.starts_with('/') || Path::new(written).extension().is_some());
        let unnamed = || Fault::FileError.because("the file that this names cannot be read", "give the file's path");
        let path = self.located(written)?;
        Text::decode(&self.existing(&path).map_err(|invalid| if is_name { invalid } else { unnamed() })?)
    }

    /// Opens a sealed value, and passes a plain one.
    fn reveal(&self, text: &str) -> Parsed<String> {
        if !sealing::is_sealed(text) {
            return values::text(text);
        }
        let keyring = self.keyring.get_or_init(|| self.vault.get().map_or(Ok(Keyring::default()), Vault::keyring));
        keyring.as_ref().map_err(Clone::clone)?.reveal(text)
    }

    /// A secret that stands under `name`, or in the file that `file_name` names. Either may be sealed.
    fn secret<T>(
        &self,
        row: &Row<'_>,
        [name, file_name]: [&'static str; 2],
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Option<T> {
        if row.has(name) && row.has(file_name) {
            row.error(file_name, Fault::ConflictingSettings.because(format!("{name} is set too"), "keep one of them"));
        }
        let from_file = row.get(file_name, |path| {
            let text = self.secret_file(path)?;
            match text.content.trim() {
                "" => Err(Fault::MissingRequired.because("the file is empty", "put the value in it")),
                secret => parse(&self.reveal(secret)?),
            }
        });
        row.get(name, |text| parse(&self.reveal(text)?)).or(from_file)
    }
}
