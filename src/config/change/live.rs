//! The snapshot that requests use now, and the one place that replaces it.

mod recorded;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

pub use self::recorded::Lapse;
use self::recorded::Recorded;
use super::writers::{Writers, canonical};
use super::{Draft, EditError, History, Version, draft};
use crate::base::clock::Clock;
use crate::base::invalid::Fault;
use crate::config::settings::Boot;
use crate::config::sources::Stamp;
use crate::config::{Diagnostic, FileKind, Report, Setup, Severity, Snapshot, Sources, read};

pub struct Live {
    setup: Setup,
    /// What the process started with.
    pub boot: Boot,
    current: ArcSwap<Snapshot>,
    generation: AtomicU64,
    clock: Clock,
    /// Held for the whole of a reload or edit, so that they run one at a time.
    state: Mutex<State>,
    stats: Mutex<ReloadStats>,
    history: OnceLock<History>,
    listener: OnceLock<Listener>,
    /// In a fleet, the version of its records, which is shown in place of that of the files. Otherwise 0.
    fleet_version: AtomicU64,
    pub(super) writers: Arc<Writers>,
}

type Listener = Box<dyn Fn(&Reload<'_>) + Send + Sync>;

/// What a listener is told.
pub enum Reload<'a> {
    Applied { before: &'a Snapshot, after: &'a Snapshot, by: &'a str, action: &'a str, is_new_version: bool },
    Refused(&'a [Diagnostic]),
}

#[derive(Clone, Debug, Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReloadStats {
    pub total_reloads: u64,
    pub successful_reloads: u64,
    pub failed_reloads: u64,
    pub current_version: u64,
    pub last_reload_ms: f64,
    /// Why the files on disk are not the ones in use, if they are not.
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
}

#[derive(Default)]
struct State {
    stamps: BTreeMap<PathBuf, Stamp>,
    /// Of the content that was last looked at, good or bad.
    judged: String,
    /// Of the content in use.
    accepted: String,
    /// The files that had content then. If one is now gone or empty, that is taken for an accident.
    filled: Vec<PathBuf>,
    /// Kept until no request uses them, so that no worker pays for freeing one.
    retired: Vec<Arc<Snapshot>>,
    /// The first version, until there is a history to put it in.
    unrecorded: Option<Sources>,
    has_ended: bool,
    recorded: Recorded,
}

impl Live {
    /// Whom changes that the watcher finds are credited to.
    pub const FILE_WATCHER: &str = "(file)";

    pub fn load(mut setup: Setup, clock: Clock) -> anyhow::Result<Self> {
        let sources = Sources::default();
        let (snapshot, report) = read::load(&setup, &sources);
        let snapshot = snapshot.ok_or_else(|| anyhow::anyhow!("{report}"))?;
        setup.is_running = true;
        let (judged, filled) = (sources.digest(), sources.paths_with_content());
        let recorded = Recorded::above(snapshot.boot.fleet.as_ref().map(|_| sources.clone()));
        let state =
            State { stamps: sources.stamps(), accepted: judged.clone(), judged, filled, recorded, ..State::default() };
        Ok(Self {
            setup,
            boot: snapshot.boot.clone(),
            generation: snapshot.generation.into(),
            current: ArcSwap::from_pointee(snapshot),
            clock,
            state: Mutex::new(State { unrecorded: Some(sources), ..state }),
            stats: Mutex::new(ReloadStats {
                current_version: 1,
                warnings: report.warnings(),
                ..ReloadStats::default()
            }),
            history: OnceLock::new(),
            listener: OnceLock::new(),
            fleet_version: AtomicU64::new(0),
            writers: Arc::default(),
        })
    }

    /// Starts keeping versions, once the state folder is this process's to write.
    pub fn begin(&self, state_dir: Option<&Path>, listener: impl Fn(&Reload<'_>) + Send + Sync + 'static) {
        let mut state = self.state.lock();
        self.listener.get_or_init(|| Box::new(listener));
        let unrecorded = state.unrecorded.take();
        let (Some(state_dir), Some(sources), Some(_)) = (state_dir, unrecorded, &self.setup.file) else { return };
        let history = self.history.get_or_init(|| History::new(state_dir, self.boot.vault.clone()));
        let latest = history.versions().pop();
        self.stats.lock().current_version = latest.as_ref().map_or(0, |latest| latest.version);
        if latest.is_none_or(|latest| latest.digest != state.accepted) {
            self.record_version(&sources, &state.accepted, Self::FILE_WATCHER, "start");
        }
    }

    /// Waits for any change under way, and lets no later one touch the files or the history.
    pub fn end(&self) {
        self.state.lock().has_ended = true;
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Cheaper than [`Self::snapshot`], for a quick look.
    pub fn peek(&self) -> Guard<Arc<Snapshot>> {
        self.current.load()
    }

    /// That of the current snapshot, cheap enough to read for every request.
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub fn stats(&self) -> ReloadStats {
        let mut stats = self.stats.lock().clone();
        stats.current_version =
            Some(self.fleet_version.load(Acquire)).filter(|version| *version > 0).unwrap_or(stats.current_version);
        stats
    }

    pub fn history(&self) -> Option<&History> {
        self.history.get()
    }

    /// Checks the files on disk without using them.
    pub fn validate(&self) -> (Option<Snapshot>, Report) {
        match self.boot.fleet {
            Some(_) => self.state.lock().recorded.try_out(&self.setup, &Sources::default()),
            None => read::load(&self.setup, &Sources::default()),
        }
    }

    /// Loads the files if they have changed and none is still being written. The outcome is logged and counted.
    pub fn refresh(&self) {
        let has_changed = self.stamps().iter().any(|(path, stamp)| Stamp::of(path) != *stamp);
        if has_changed && self.writers.unfinished().is_empty() {
            let _ = self.judge(Self::FILE_WATCHER, false);
        }
    }

    /// Loads the files whether or not they have changed.
    pub fn reload(&self, by: &str) -> Result<ReloadStats, EditError> {
        self.judge(by, true)
    }

    pub fn edit<T>(
        &self,
        by: &str,
        action: &str,
        edit: impl Fn(&mut Draft<'_>) -> Result<T, EditError>,
    ) -> Result<T, EditError> {
        let mut state = self.lock_for_change()?;
        let started = Instant::now();
        let check = |draft: &Draft<'_>, sources: &Sources, report: &Report| {
            // Only a rollback may empty or remove a file.
            let kept = state.filled.iter().filter(|path| action != ROLLBACK || !draft.changes(path));
            report_losses(kept, sources, report);
            let unfinished = self.writers.unfinished();
            let is_half_saved = |path: &PathBuf| !draft.changes(path) && unfinished.contains(&canonical(path));
            for path in sources.stamps().into_keys().filter(is_half_saved) {
                let invalid = Fault::FileError.because("another program is still writing the file", "try again");
                report.error(&path.display().to_string(), 1, invalid);
            }
        };
        let applied = draft::apply(&self.setup, &self.snapshot(), edit, check)?;
        // The stamps stay as they were: the watcher will find the new ones, and that it has judged this content.
        state.judged = applied.sources.digest();
        self.install(&mut state, applied.snapshot, &applied.report, &applied.sources, (by, action), started);
        Ok(applied.outcome)
    }

    /// Writes the files of `version` back, as a new version. Without one it undoes the last change: a refused edit if
    /// there is one, and otherwise the current version.
    pub fn rollback(&self, by: &str, version: Option<u64>) -> Result<u64, EditError> {
        let history = self.history().ok_or_else(|| EditError::NotFound("no history is kept".to_owned()))?;
        self.edit(by, ROLLBACK, |draft| {
            let ReloadStats { current_version, errors, .. } = self.stats();
            let version = version.unwrap_or(current_version.saturating_sub(errors.is_empty().into()));
            let contents = history
                .contents(version)
                .map_err(|error| Fault::RangeError.because(error.to_string(), "choose one from the history"))?;
            // The history has no copy of a refused edit.
            if !errors.is_empty()
                && let Ok(in_use) = history.contents(current_version)
            {
                draft.set_aside_differing(&in_use)?;
            }
            if history.has_sealed_keys_since(version) {
                draft.restore_sealed(contents)?;
            } else {
                draft.restore(contents)?;
            }
            Ok(version)
        })
    }

    /// The files to watch, and their stamps when they were last looked at.
    pub(super) fn stamps(&self) -> BTreeMap<PathBuf, Stamp> {
        let mut state = self.state.lock();
        state.retired.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        state.stamps.clone()
    }

    fn judge(&self, by: &str, forced: bool) -> Result<ReloadStats, EditError> {
        let mut state = self.lock_for_change()?;
        let started = Instant::now();
        let sources = Sources::default();
        let (snapshot, report) = state.recorded.try_out(&self.setup, &sources);
        report_losses(state.filled.iter(), &sources, &report);
        state.stamps = sources.stamps();
        let digest = sources.digest();
        let was_judged = state.judged == digest;
        state.judged = digest;
        let snapshot = snapshot.filter(|_| report.is_usable());
        // The same bytes can be judged otherwise, as when a missing master key is put back.
        if !forced && was_judged && snapshot.is_some() == self.stats.lock().errors.is_empty() {
            return Ok(self.stats());
        }
        let Some(snapshot) = snapshot else {
            self.refuse(&report);
            return Err(EditError::Invalid(report));
        };
        self.install(&mut state, snapshot, &report, &sources, (by, "reload"), started);
        Ok(self.stats())
    }

    fn lock_for_change(&self) -> Result<MutexGuard<'_, State>, EditError> {
        let state = self.state.lock();
        if state.has_ended { Err(EditError::Unwritable("this gateway is stopping".to_owned())) } else { Ok(state) }
    }

    fn refuse(&self, report: &Report) {
        let errors = report.errors();
        errors.iter().take(LOGGED).for_each(|error| tracing::error!("{error}"));
        tracing::error!(
            errors = report.count(Severity::Error),
            "reload refused; the last good configuration stays in use"
        );
        self.tell(&Reload::Refused(&errors));
        let mut stats = self.stats.lock();
        stats.total_reloads += 1;
        stats.failed_reloads += 1;
        stats.errors = errors;
    }

    fn install(
        &self,
        state: &mut State,
        snapshot: Snapshot,
        report: &Report,
        sources: &Sources,
        (by, action): (&str, &str),
        started: Instant,
    ) {
        let settings_file = self.setup.file.as_deref().unwrap_or(Path::new("")).display().to_string();
        for name in self.boot.differences(&snapshot.boot) {
            let invalid =
                Fault::RestartRequired.because("the change is not in effect", "restart the gateway to apply it");
            report.add(Severity::Warning, &settings_file, 1, name, invalid);
        }
        let (before, after) = self.swap(snapshot);
        state.recorded.settle_on(sources, self.clock.now());
        let took_ms = started.elapsed().as_micros() as f64 / 1000.0;
        state.filled = sources.paths_with_content();
        let is_new_version = state.accepted != state.judged;
        if is_new_version {
            state.accepted = state.judged.clone();
            self.record_version(sources, &state.accepted, by, action);
        }
        self.tell(&Reload::Applied { before: &before, after: &after, by, action, is_new_version });
        state.retired.push(before);

        let mut stats = self.stats.lock();
        let warnings = report.warnings();
        let is_news = |warning: &&Diagnostic| {
            !stats.warnings.iter().any(|old| (&old.field, &old.message) == (&warning.field, &warning.message))
        };
        warnings.iter().filter(is_news).take(LOGGED).for_each(|warning| tracing::warn!("{warning}"));
        stats.total_reloads += 1;
        stats.successful_reloads += 1;
        stats.last_reload_ms = took_ms;
        stats.errors.clear();
        stats.warnings = warnings;
        tracing::info!(version = stats.current_version, took_ms, "configuration reloaded");
    }

    /// Returns the snapshots before and after.
    fn swap(&self, snapshot: Snapshot) -> (Arc<Snapshot>, Arc<Snapshot>) {
        let after = Arc::new(snapshot);
        let before = self.current.swap(Arc::clone(&after));
        self.generation.store(after.generation, Release);
        (before, after)
    }

    fn record_version(&self, sources: &Sources, digest: &str, by: &str, action: &str) {
        let number = self.stats.lock().current_version + 1;
        self.stats.lock().current_version = number;
        let snapshot = self.snapshot();
        let contents = FileKind::ALL.iter().map(|kind| sources.read(snapshot.path(*kind)?).ok()?).collect();
        let version = Version::new(number, self.clock.now(), by, action, digest.to_owned());
        let Some(history) = self.history() else { return };
        if let Err(error) = history.record(&version, &contents) {
            tracing::error!("configuration version {number} was not saved to the history: {error:#}");
        }
    }

    fn tell(&self, reload: &Reload<'_>) {
        if let Some(listener) = self.listener.get() {
            listener(reload);
        }
    }
}

const ROLLBACK: &str = "rollback";
/// How many problems of one reload go to the log.
const LOGGED: usize = 20;

fn report_losses<'a>(filled: impl Iterator<Item = &'a PathBuf>, sources: &Sources, report: &Report) {
    let (wanted, present) = (sources.stamps(), sources.paths_with_content());
    for path in filled.filter(|path| wanted.contains_key(*path) && !present.contains(path)) {
        let remedy = "put it back; to clear a file on purpose, leave its header line";
        report.error(
            &path.display().to_string(),
            1,
            Fault::FileError.because("the file has vanished or is empty", remedy),
        );
    }
}
