//! `gateway admin`.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;

use qrcode::render::unicode::Dense1x2;

use super::arguments::{Enrolment, Files, Users};
use super::{audit, table};
use crate::admin::auth::{Accounts, Role, Seed};
use crate::config::read;

pub fn run(command: Users, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Users::AddUser { role, enrolment } => enrol(&enrolment, Some(role), out),
        Users::Reset(enrolment) => enrol(&enrolment, None, out),
        Users::List(files) => {
            let users = open(&files)?.0.read()?.users.into_iter();
            Ok(table::write_titled(out, ["user", "role"], users.map(|user| [user.name, user.role.name().to_owned()]))?)
        }
        Users::Remove { name, files } => {
            let (accounts, state_dir) = open(&files)?;
            accounts.change(|book| book.remove_user(&name))?;
            audit(&state_dir, "user.remove", &name);
            Ok(writeln!(out, "removed {name}")?)
        }
    }
}

/// A mistake in some other file must not stand in the way of getting back in.
fn open(files: &Files) -> anyhow::Result<(Accounts, PathBuf)> {
    let (state_dir, vault) = read::locate_state(&files.setup())?;
    Ok((Accounts::new(&state_dir, vault), state_dir))
}

/// Without a role it resets a user that exists.
fn enrol(Enrolment { name, files, .. }: &Enrolment, role: Option<Role>, out: &mut impl Write) -> anyhow::Result<()> {
    let ((accounts, state_dir), seed, mut password) = (open(files)?, Seed::generate(), String::new());
    io::stdin().lock().take(8192).read_line(&mut password)?;
    accounts.change(|book| {
        let role = role.map_or_else(|| book.remove_user(name).map(|user| user.role), Ok)?;
        accounts.enrol(book, (name, role), password.trim_end_matches(['\r', '\n']), &seed)
    })?;
    audit(&state_dir, if role.is_some() { "user.add" } else { "user.reset" }, name);
    writeln!(out, "{}", seed.uri(name))?;
    if let Some(code) = seed.qr_code(name).filter(|_| io::stdout().is_terminal()) {
        // Black on white whatever the terminal's own colours, or cameras cannot read it.
        code.render::<Dense1x2>().build().lines().try_for_each(|line| writeln!(out, "\x1b[30;107m{line}\x1b[0m"))?;
    }
    Ok(())
}
