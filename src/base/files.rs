//! Bounded reads and writes that survive a crash.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// The largest file that is read whole.
pub const MAX_FILE_BYTES: u64 = 256 << 20;

/// The file's bytes, or `None` if there is no such file.
pub fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let too_large = || io::Error::other(format!("it is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20));
    let size = match fs::metadata(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        Ok(metadata) if !metadata.is_file() => return Err(io::Error::other("it is not a regular file")),
        Ok(metadata) if metadata.len() > MAX_FILE_BYTES => return Err(too_large()),
        other => other?.len(),
    };
    let mut bytes = Vec::with_capacity(size as usize);
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(Some(bytes)) }
}

/// Replaces the file in one step, and returns once the new content is on disk.
pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    Staged::with(path, bytes)?.commit().map(drop)
}

/// New content for a file, not yet in its place. It keeps the old file's owner and mode; a new file is private.
pub struct Staged {
    temporary: NamedTempFile,
    target: PathBuf,
}

impl Staged {
    pub fn new(path: &Path) -> io::Result<Self> {
        // Writing through a symbolic link leaves the link in place.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        create_folder(folder_of(&target))?;
        let temporary = tempfile::Builder::new().prefix(STAGED_PREFIX).tempfile_in(folder_of(&target))?;
        if let Ok(old) = fs::metadata(&target) {
            temporary.as_file().set_permissions(old.permissions())?;
        }
        // A command run as root must not leave files that the gateway's own user cannot open.
        if let Ok(model) = fs::metadata(&target).or_else(|_| fs::metadata(folder_of(&target))) {
            adopt_owner(temporary.path(), &model);
        }
        Ok(Self { temporary, target })
    }

    pub fn with(path: &Path, bytes: &[u8]) -> io::Result<Self> {
        let staged = Self::new(path)?;
        staged.file().write_all(bytes)?;
        staged.file().sync_all()?;
        Ok(staged)
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    pub fn commit(self) -> io::Result<File> {
        self.file().sync_all()?;
        let file = self.temporary.persist(&self.target)?;
        sync_folder_of(&self.target).map(|()| file)
    }

    /// Like [`Self::commit`], but fails with `AlreadyExists` rather than replace a file.
    pub fn commit_new(self) -> io::Result<()> {
        self.temporary.persist_noclobber(&self.target)?;
        sync_folder_of(&self.target)
    }
}

const STAGED_PREFIX: &str = ".gateway-staged-";

/// Removes what a killed process left half written in `folder`.
pub fn remove_staged(folder: &Path) {
    for (name, path) in list(folder) {
        if name.starts_with(STAGED_PREFIX) {
            let _ = fs::remove_file(path);
        }
    }
}

/// Opens a private file for appending, making it and its folder if need be.
pub fn open_to_append(path: &Path) -> io::Result<File> {
    create_folder(folder_of(path))?;
    let is_new = !path.exists();
    let file = OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    if is_new {
        adopt_owner(path, &fs::metadata(folder_of(path))?);
        sync_folder_of(path)?;
    }
    Ok(file)
}

/// The names and paths in `folder`, sorted. A folder that cannot be read is empty.
pub fn list(folder: &Path) -> Vec<(String, PathBuf)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> =
        entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path())).collect();
    files.sort();
    files
}

/// Moves a damaged file out of the way, keeping it for inspection, and says so.
pub fn set_aside(path: &Path, cause: &dyn std::fmt::Display) {
    let aside = path.with_added_extension("corrupt");
    match fs::rename(path, &aside) {
        Ok(()) => tracing::error!("{} is corrupt ({cause}); it was set aside as {}", path.display(), aside.display()),
        Err(error) => tracing::error!("{} is corrupt ({cause}) and could not be set aside: {error}", path.display()),
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A new folder is private.
pub fn create_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder_of(folder);
    if parent != folder {
        create_folder(parent)?;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    adopt_owner(folder, &fs::metadata(parent)?);
    sync_folder_of(folder)
}

/// Fails unless run as root or already the owner, and then there is nothing to mend.
fn adopt_owner(path: &Path, model: &fs::Metadata) {
    let _ = std::os::unix::fs::chown(path, Some(model.uid()), Some(model.gid()));
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}
