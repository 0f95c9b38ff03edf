//! `gateway replay`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

use super::arguments::{Files, Replay};
use super::table;
use crate::daemon::control_runtime;
use crate::replay::{self, Findings, Log};

/// Of each list. JSON has more.
const SHOWN: usize = 10;

pub fn run(Replay { files, mut logs, against, json }: Replay, out: &mut impl Write) -> anyhow::Result<()> {
    let (snapshot, other) =
        (files.load()?, against.map(|config| Files { config, state_dir: None }.load()).transpose()?);
    logs.extend(logs.is_empty().then(|| PathBuf::from("-")));
    let progress = progress_bar(&logs);
    let open = |path: &PathBuf| -> anyhow::Result<Log> {
        let bytes: Box<dyn Read + Send> = match path == Path::new("-") {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path).with_context(|| format!("cannot open {}", path.display()))?),
        };
        Ok(Log { name: path.display().to_string(), bytes: Box::new(progress.wrap_read(bytes)) })
    };
    let findings =
        control_runtime()?.block_on(replay::run(snapshot, other, logs.iter().map(open).collect::<Result<_, _>>()?));
    progress.finish_and_clear();
    let findings = findings?;
    if json {
        super::write_json(out, &findings)?;
    } else {
        write(out, &findings)?;
    }
    fail_if_unread(&findings)
}

fn fail_if_unread(found: &Findings) -> anyhow::Result<()> {
    if let Some(first) = found.unreadable.first() {
        let names: Vec<&str> = found.unreadable.iter().map(|one| one.log.as_str()).collect();
        anyhow::bail!(
            "no line of {} can be read as a request with a client's address. The first is:\n  {}\nThe known formats are {}.",
            table::printable(&names.join(", ")),
            table::printable(&first.sample),
            replay::KNOWN_FORMATS
        );
    }
    anyhow::ensure!(found.requests > 0, "the logs are empty");
    Ok(())
}

/// It draws on standard error, and only if that is a terminal.
fn progress_bar(logs: &[PathBuf]) -> ProgressBar {
    let size = |path: &PathBuf| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let (bar, template) = match logs.iter().map(size).sum::<Option<u64>>() {
        Some(bytes) => (ProgressBar::new(bytes), "{wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes}"),
    };
    bar.with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn write(out: &mut impl Write, found: &Findings) -> io::Result<()> {
    let Some((from, to)) = found.from.as_ref().zip(found.to.as_ref()) else { return Ok(()) };
    writeln!(out, "{} requests from {from} to {to}", found.requests)?;
    let totals = found.totals;
    let counts = [
        ("allowed", totals.allowed),
        ("limited", totals.limited),
        ("blocked", totals.blocked),
        ("rejected", totals.rejected),
    ];
    let share = |(name, count): (&str, u64)| {
        [name.to_owned(), count.to_string(), format!("{:.2}%", 100.0 * count as f64 / found.requests as f64)]
    };
    let asides = [("skipped lines", found.skipped), ("far out of order", found.out_of_order)]
        .into_iter()
        .filter(|(_, count)| *count > 0);
    table::write(
        out,
        "  ",
        counts
            .map(share)
            .into_iter()
            .chain(asides.map(|(name, count)| [name.to_owned(), count.to_string(), String::new()])),
    )?;

    let policies = found.policies.iter().map(|policy| {
        let windows = |pick: fn(u64, u64) -> u64| {
            let rates = policy
                .smallest_limits
                .iter()
                .map(|limit| format!("{}/{}", pick(limit.for_99_percent, limit.for_everyone), limit.window));
            rates.collect::<Vec<_>>().join(" ")
        };
        let name = format!("{}{}", policy.policy, if policy.shadow { " (shadow)" } else { "" });
        [
            name,
            policy.limit.clone(),
            policy.requests.to_string(),
            policy.limited.to_string(),
            windows(|most, _| most),
            windows(|_, all| all),
        ]
    });
    section(out, ["policy", "limit", "requests", "limited", "spares 99% of clients", "spares all"], policies)?;
    let clients = found.clients.iter().map(|client| {
        let policy = client.policy.as_deref().unwrap_or("").to_owned();
        [
            client.client.to_string(),
            client.requests.to_string(),
            client.limited.to_string(),
            client.blocked.to_string(),
            policy,
        ]
    });
    section(out, ["most affected client", "requests", "limited", "blocked", "by policy"], clients)?;
    section(
        out,
        ["worst minute", "limited"],
        found.worst_minutes.iter().map(|minute| [minute.minute.clone(), minute.limited.to_string()]),
    )?;
    section(
        out,
        ["not judged", "the log lacks"],
        found.unfed.iter().map(|unfed| [unfed.policy.clone(), unfed.needs.clone()]),
    )?;
    let Some(other) = &found.against else { return Ok(()) };
    let (limited, blocked) = (other.totals.limited, other.totals.blocked);
    writeln!(
        out,
        "\nThe other configuration limits {limited} (against {}) and blocks {blocked} (against {}).",
        totals.limited, totals.blocked
    )?;
    for (title, changes) in [("gains by the other", &other.gains), ("loses by the other", &other.loses)] {
        let rows = changes
            .iter()
            .map(|change| [change.client.to_string(), change.refused.to_string(), change.refused_by_other.to_string()]);
        section(out, [title, "refused now", "refused by the other"], rows)?;
    }
    section(
        out,
        ["not judged in the other", "the log lacks"],
        other.unfed.iter().map(|unfed| [unfed.policy.clone(), unfed.needs.clone()]),
    )
}

fn section<const N: usize>(
    out: &mut impl Write,
    header: [&str; N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
) -> io::Result<()> {
    let count = rows.len();
    if count > 0 {
        writeln!(out)?;
        table::write_titled(out, header, rows.take(SHOWN))?;
    }
    if count > SHOWN { writeln!(out, "(--json lists {} more)", count - SHOWN) } else { Ok(()) }
}
