//! The one place that writes the operator's files. An edit is made on a copy, read back, validated with all the other
//! files, and only then written.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use toml_edit::DocumentMut;

use super::editor::EditError;
use super::writers::canonical;
use crate::base::files::{self, Staged};
use crate::base::invalid::Invalid;
use crate::config::format::{Row, RowChange, Schema, Table, Values, edit_document};
use crate::config::sources::Content;
use crate::config::{FileKind, Report, Setup, Snapshot, Sources, read};

/// How long an edit keeps starting again because someone else saved the same file meanwhile.
const PATIENCE: Duration = Duration::from_secs(5);
/// Long enough for another edit of the largest files.
const LOCK_PATIENCE: Duration = Duration::from_secs(60);

/// The files with an edit's changes so far, none of which is on disk yet.
pub struct Draft<'a> {
    /// Says where the files are.
    pub current: &'a Snapshot,
    pub(super) setup: &'a Setup,
    sources: Sources,
    /// What each changed file held before.
    originals: Vec<(PathBuf, Content)>,
}

/// The configuration once an edit is on disk.
pub struct Applied<T> {
    pub outcome: T,
    pub snapshot: Snapshot,
    pub report: Report,
    pub sources: Sources,
}

/// Runs `edit` on the files as they are on disk now. `check` may refuse the result.
pub fn apply<T>(
    setup: &Setup,
    current: &Snapshot,
    edit: impl Fn(&mut Draft<'_>) -> Result<T, EditError>,
    check: impl Fn(&Draft<'_>, &Sources, &Report),
) -> Result<Applied<T>, EditError> {
    let no_file = || EditError::Unwritable("the gateway runs without a configuration file".to_owned());
    let folder = files::folder_of(setup.file.as_deref().ok_or_else(no_file)?);
    let _lock = lock(folder, current.boot.state_dir.as_deref())?;
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let mut draft = Draft::new(setup, current);
        let outcome = edit(&mut draft)?;
        let (snapshot, report) = read::load(setup, &draft.sources);
        check(&draft, &draft.sources, &report);
        let Some(snapshot) = snapshot.filter(|_| report.is_usable()) else { return Err(EditError::Invalid(report)) };
        if draft.write()? {
            return Ok(Applied { outcome, snapshot, report, sources: draft.sources });
        }
    }
    Err(EditError::Unwritable("another program keeps changing the file; try again".to_owned()))
}

/// Keeps a command and the daemon from editing at once. Not every file system can lock.
fn lock(folder: &Path, state_dir: Option<&Path>) -> Result<Option<File>, EditError> {
    // A running gateway holds the lock of its state folder, and stages files in it.
    let holds_state = state_dir.is_some_and(|state_dir| canonical(state_dir) == canonical(folder));
    let file = if holds_state { files::open_to_append(&folder.join("edit.lock")) } else { File::open(folder) };
    let (Ok(file), started) = (file, Instant::now()) else { return Ok(None) };
    while matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        if started.elapsed() > LOCK_PATIENCE {
            return Err(EditError::Unwritable(format!("another process keeps {} locked", folder.display())));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    if !holds_state {
        files::remove_staged(folder);
    }
    Ok(Some(file))
}

impl<'a> Draft<'a> {
    pub(super) fn new(setup: &'a Setup, current: &'a Snapshot) -> Self {
        Self { current, setup, sources: Sources::default(), originals: Vec::new() }
    }

    pub fn changes(&self, path: &Path) -> bool {
        self.originals.iter().any(|(changed, _)| changed == path)
    }

    pub(super) fn path(&self, kind: FileKind) -> &'a Path {
        self.current.path(kind).unwrap_or(Path::new(""))
    }

    pub(super) fn read(&self, path: &Path) -> Result<Content, EditError> {
        self.sources.read(path).map_err(|error| unwritable(path, &error))
    }

    pub(super) fn replace(&mut self, path: &Path, content: Content) -> Result<(), EditError> {
        let before = self.read(path)?;
        if before != content && !self.changes(path) {
            self.originals.push((path.to_owned(), before));
        }
        self.sources.replace(path, content);
        Ok(())
    }

    /// Copies each file that does not hold what `in_use` says to `NAME.refused`.
    pub(super) fn set_aside_differing(&self, in_use: &[Content]) -> Result<(), EditError> {
        for (path, known) in self.current.paths.iter().zip(in_use) {
            if let Some(bytes) = self.read(path)?.filter(|bytes| Some(bytes) != known.as_ref() && !bytes.is_empty()) {
                let copy = path.with_added_extension("refused");
                refuse_read_only(path)
                    .and_then(|()| files::write(&copy, &bytes))
                    .map_err(|error| unwritable(&copy, &error))?;
            }
        }
        Ok(())
    }

    /// The configuration as the draft stands, for edits that depend on what the files mean.
    pub(super) fn load(&self) -> Result<Snapshot, EditError> {
        let (snapshot, report) = read::load(self.setup, &self.sources);
        snapshot.ok_or(EditError::Invalid(report))
    }

    /// Every file with content that the configuration is read from, files of secrets included.
    pub(super) fn paths_read(&self) -> Result<Vec<PathBuf>, EditError> {
        self.load().map(|_| self.sources.paths_with_content())
    }

    /// Changes rows of a CSV file, and adds `otherwise` if there was none to change. Returns how many were changed.
    pub(super) fn edit_rows(
        &mut self,
        kind: FileKind,
        change: impl FnMut(&Row<'_>) -> RowChange,
        otherwise: Option<Values>,
    ) -> Result<usize, EditError> {
        self.edit_and_add_rows(kind, change, |changed| Vec::from_iter(otherwise.filter(|_| changed == 0)))
    }

    /// `added` is told how many rows were changed.
    pub(super) fn edit_and_add_rows(
        &mut self,
        kind: FileKind,
        change: impl FnMut(&Row<'_>) -> RowChange,
        added: impl FnOnce(usize) -> Vec<Values>,
    ) -> Result<usize, EditError> {
        let (path, report) = (self.path(kind), Report::default());
        let (name, bytes) = (path.display().to_string(), self.read(path)?.unwrap_or_default());
        let table = Table::parse(&name, &bytes, Schema::of(kind), &report);
        let changes = table.as_ref().map(|table| table.changes(change)).unwrap_or_default();
        let Some(table) = table.filter(|_| report.is_usable()) else { return Err(EditError::Invalid(report.clone())) };
        let (changed, added) = (changes.len(), added(changes.len()));
        if changed + added.len() > 0 {
            let edited = table.edit(changes, added).map_err(|(line, invalid)| refused(path, line, invalid))?;
            self.replace(path, Some(Arc::new(edited)))?;
        }
        Ok(changed)
    }

    pub(super) fn edit_settings(&mut self, change: impl FnOnce(&mut DocumentMut)) -> Result<(), EditError> {
        let path = self.path(FileKind::Settings);
        match edit_document(&self.read(path)?.unwrap_or_default(), change) {
            Ok(edited) => self.replace(path, Some(Arc::new(edited))),
            // If the file is at fault, loading it says where.
            Err(invalid) => Err(self.load().err().unwrap_or_else(|| refused(path, 1, invalid))),
        }
    }

    /// `false` if someone else changed a file first, and then their version is what is on disk.
    fn write(&self) -> Result<bool, EditError> {
        // Everything is staged before anything is replaced, so a full disk leaves all files as they were.
        let mut staged = Vec::new();
        for (path, _) in &self.originals {
            let stage = |bytes: Arc<Vec<u8>>| refuse_read_only(path).and_then(|()| Staged::with(path, &bytes));
            staged.push(self.read(path)?.map(stage).transpose().map_err(|error| unwritable(path, &error))?);
        }
        for ((path, original), staged) in self.originals.iter().zip(staged) {
            if !swap_in(path, original, staged).map_err(|error| unwritable(path, &error))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Puts `staged` in place (or with none, removes the file), provided that the file still holds `original`.
fn swap_in(path: &Path, original: &Content, staged: Option<Staged>) -> io::Result<bool> {
    let old = File::open(path).ok();
    let held = |file: Option<&File>| -> io::Result<Option<Vec<u8>>> {
        let Some(mut file) = file else { return Ok(None) };
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| Some(bytes))
    };
    if held(old.as_ref())?.as_ref() != original.as_deref() {
        return Ok(false);
    }
    match staged {
        Some(staged) => drop(staged.commit()?),
        None => std::fs::remove_file(path)?,
    }
    // A program that had the old file open may have written to it just now.
    let Some((late, original)) = held(old.as_ref())?.zip(original.as_deref()) else { return Ok(true) };
    match late.strip_prefix(&original[..]) {
        Some([]) => Ok(true),
        // Putting its version back would in turn lose what it has appended to ours since.
        Some(appended) => {
            let mut file = files::open_to_append(path)?;
            file.write_all(appended).and_then(|()| file.sync_data()).map(|()| true)
        }
        None => files::write(path, &late).map(|()| false),
    }
}

/// Root could write regardless, and a rename ignores the file's own mode, but the operator has said no.
fn refuse_read_only(path: &Path) -> io::Result<()> {
    let is_read_only = |path: &Path| std::fs::metadata(path).is_ok_and(|found| found.permissions().readonly());
    if is_read_only(path) || is_read_only(files::folder_of(path)) {
        return Err(io::Error::other("the file or its folder is read-only"));
    }
    Ok(())
}

fn refused(path: &Path, line: usize, invalid: Invalid) -> EditError {
    let report = Report::default();
    report.error(&path.display().to_string(), line, invalid);
    EditError::Invalid(report)
}

fn unwritable(path: &Path, error: &io::Error) -> EditError {
    EditError::Unwritable(format!("{} cannot be changed: {error}", path.display()))
}
