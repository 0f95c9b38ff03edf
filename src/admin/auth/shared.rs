//! Users and automation tokens as a fleet's entries.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::book::{AutomationToken, Book, User};
use crate::base::invalid::Parsed;
use crate::fleet::Register;
use crate::identity::clients::Fingerprint;
use crate::store::Kind;

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Account {
    User(User),
    Token(AutomationToken),
}

fn by_name(book: &Book) -> BTreeMap<String, Account> {
    let users = book.users.iter().map(|user| (format!("user {}", user.name), Account::User(user.clone())));
    users
        .chain(book.tokens.iter().map(|token| (format!("token {}", token.id), Account::Token(token.clone()))))
        .collect()
}

pub fn read(register: &Register) -> Book {
    let mut book = Book::default();
    for account in register.all(Kind::Account) {
        match account {
            Account::User(user) => book.users.push(user),
            Account::Token(token) => book.tokens.push(token),
        }
    }
    book.users.sort_by(|one, other| one.name.cmp(&other.name));
    book.tokens.sort_by(|one, other| (one.expires, &one.id).cmp(&(other.expires, &other.id)));
    // One that was issued while its issuer was being removed or reset elsewhere.
    let users = book.users.clone();
    book.tokens.retain(|token| {
        let issuer = users.iter().find(|user| user.name == token.issued_by);
        issuer.is_some_and(|user| token.issuer.as_ref().is_none_or(|then| *then == user.incarnation()))
    });
    book
}

/// Only what differs is decided, so changes to other accounts on other gateways stand.
pub fn write(register: &Register, before: &Book, after: &Book) -> Parsed<()> {
    let (before, after) = (by_name(before), by_name(after));
    let changed = after.iter().filter(|(name, account)| before.get(*name) != Some(account)).map(|(name, _)| name);
    let removed = before.keys().filter(|name| !after.contains_key(*name));
    let words = changed.chain(removed).map(|name| register.word(Kind::Account, name, after.get(name)));
    register.decide(&words.collect::<Parsed<Vec<_>>>()?);
    Ok(())
}

/// Adds the accounts that the fleet has never known. Returns the users that it knows as other people, or has removed.
pub fn bring_along(register: &Register, mut own: Book) -> Parsed<Vec<String>> {
    let (theirs, is_known) = (read(register), |name: &str| register.ledger.knows(Kind::Account, Fingerprint::of(name)));
    let is_another = |user: &&User| {
        is_known(&format!("user {}", user.name))
            && theirs.user(&user.name).is_none_or(|known| known.password_hash != user.password_hash)
    };
    let left: Vec<String> = own.users.iter().filter(is_another).map(|user| user.name.clone()).collect();
    // Their tokens would pass for those of the fleet's user of that name.
    own.tokens.retain(|token| !left.contains(&token.issued_by));
    let new = by_name(&own).into_iter().filter(|(name, _)| !is_known(name));
    let words =
        new.map(|(name, account)| Ok(register.yielding(register.word(Kind::Account, &name, Some(&account))?)));
    register.decide(&words.collect::<Parsed<Vec<_>>>()?);
    Ok(left)
}
