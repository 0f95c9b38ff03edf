//! `gateway admin`.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use qrcode::render::unicode::Dense1x2;

use super::arguments::{Enrolment, Files, Users};
use super::fleet::Visit;
use super::{audit, table};
use crate::admin::auth::{Accounts, Role, Seed};
use crate::config::read;

pub fn run(command: Users, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Users::AddUser { role, enrolment } => enrol(&enrolment, Some(role), out),
        Users::Reset(enrolment) => enrol(&enrolment, None, out),
        Users::List(files) => {
            let users = Desk::open(&files)?.accounts.read()?.users.into_iter();
            Ok(table::write_titled(out, ["user", "role"], users.map(|user| [user.name, user.role.name().to_owned()]))?)
        }
        Users::Remove { name, files } => {
            let desk = Desk::open(&files)?;
            desk.accounts.change(|book| book.remove_user(&name))?;
            desk.record(&files, "user.remove", &name);
            Ok(writeln!(out, "removed {name}")?)
        }
    }
}

/// The accounts, and where a change to them is told of.
struct Desk {
    accounts: Accounts,
    state_dir: PathBuf,
    visit: Option<Visit>,
}

impl Desk {
    /// A mistake in some other file must not stand in the way of getting back in.
    fn open(files: &Files) -> anyhow::Result<Self> {
        let ((state_dir, vault), visit) = (read::locate_state(&files.setup())?, Visit::begin(files)?);
        let accounts =
            Accounts::new(&state_dir, vault).in_fleet(visit.as_ref().map(|visit| Arc::clone(&visit.register)));
        Ok(Self { accounts, state_dir, visit })
    }

    fn record(&self, files: &Files, action: &str, name: &str) {
        audit(&self.state_dir, action, name);
        self.visit.iter().for_each(|visit| visit.announce(files));
    }
}

/// Without a role it resets a user that exists.
fn enrol(Enrolment { name, files, .. }: &Enrolment, role: Option<Role>, out: &mut impl Write) -> anyhow::Result<()> {
    let (desk, seed, mut password) = (Desk::open(files)?, Seed::generate(), String::new());
    io::stdin().lock().take(8192).read_line(&mut password)?;
    desk.accounts.change(|book| {
        let role = role.map_or_else(|| book.remove_user(name).map(|user| user.role), Ok)?;
        desk.accounts.enrol(book, (name, role), password.trim_end_matches(['\r', '\n']), &seed)
    })?;
    desk.record(files, if role.is_some() { "user.add" } else { "user.reset" }, name);
    writeln!(out, "{}", seed.uri(name))?;
    if let Some(code) = seed.qr_code(name).filter(|_| io::stdout().is_terminal()) {
        // Black on white whatever the terminal's own colours, or cameras cannot read it.
        code.render::<Dense1x2>().build().lines().try_for_each(|line| writeln!(out, "\x1b[30;107m{line}\x1b[0m"))?;
    }
    Ok(())
}
