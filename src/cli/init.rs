//! `gateway init`. The starter files are the ones in `config/`.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, bail};

use crate::config::FileKind;

/// In the order of [`FileKind::ALL`].
const STARTERS: [&str; 7] = [
    include_str!("../../config/gateway.toml"),
    include_str!("../../config/clients.csv"),
    include_str!("../../config/client_cidr.csv"),
    include_str!("../../config/ip_allowlist.csv"),
    include_str!("../../config/ip_blocklist.csv"),
    include_str!("../../config/rate_limit_policies.csv"),
    include_str!("../../config/error_messages.csv"),
];

pub fn run(folder: &Path, state_dir: Option<&Path>, out: &mut impl Write) -> anyhow::Result<()> {
    let paths = FileKind::ALL.map(|kind| folder.join(kind.usual_name()));
    // Starter policies beside someone's own settings would come into force unasked, so it is all or nothing.
    if let Some(existing) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        bail!("{} exists, so nothing was written; choose another folder", existing.display());
    }
    let mut contents = STARTERS.map(str::to_owned);
    if let Some(state_dir) = state_dir {
        let setting = toml_edit::Value::from(std::path::absolute(state_dir)?.display().to_string());
        contents[0] = contents[0].replacen("\nlisten = ", &format!("\nstate_dir = {setting}\nlisten = "), 1);
    }
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    for (path, content) in paths.iter().zip(contents) {
        let written = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o644)
            .open(path)
            .and_then(|mut file| file.write_all(content.as_bytes()));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        writeln!(out, "wrote {}", path.display())?;
    }
    Ok(writeln!(out, "\nRun it with: gateway --config {}", paths[0].display())?)
}
