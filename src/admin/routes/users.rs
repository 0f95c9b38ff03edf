//! Admin users. Nobody changes their own account here, so an admin is always left who can log in.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::counters::Reason;
use super::session::Enrolment;
use super::{DONE, Done};
use crate::admin::auth::{Book, Principal, Role, Seed};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App, Reply};
use crate::base::invalid::quoted;

const MAX_USERS: usize = 1000;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Admin, routes!(list_users)),
        Route::needing(Role::Admin, routes!(add_user)),
        Route::needing(Role::Admin, routes!(change_user)),
        Route::needing(Role::Admin, routes!(remove_user)),
    ]
}

#[derive(Serialize, ToSchema)]
struct Users {
    users: Vec<UserView>,
}

#[derive(Serialize, ToSchema)]
struct UserView {
    name: String,
    role: Role,
    /// With a new password, and shown only this once
    #[serde(skip_serializing_if = "Option::is_none")]
    enrolment: Option<Enrolment>,
}

#[derive(Deserialize, ToSchema)]
struct NewUser {
    name: String,
    role: Role,
    password: String,
    reason: Option<String>,
}

#[derive(Deserialize, ToSchema)]
struct UserChange {
    /// A lower one revokes the user's tokens that are above it
    role: Option<Role>,
    /// Also gives the user a new authenticator key, and ends their sessions and tokens
    password: Option<String>,
    reason: Option<String>,
}

/// List admin users
#[utoipa::path(get, path = "/admin/users", responses((status = 200, body = Users, description = "The users")))]
async fn list_users(State(app): State<App>) -> Reply<Users> {
    app.blocking(|app| {
        let users = app.accounts.read()?.users.into_iter();
        Ok(Json(Users {
            users: users.map(|user| UserView { name: user.name, role: user.role, enrolment: None }).collect(),
        }))
    })
    .await
}

/// Add a user
#[utoipa::path(post, path = "/admin/users", request_body = NewUser,
    responses((status = 200, body = UserView, description = "The user, and what to add to their authenticator")))]
async fn add_user(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(NewUser { name, role, password, reason }): Input<NewUser>,
) -> Reply<UserView> {
    let (who, seed, turn) = (who.because(reason), Seed::generate(), app.logins.turn_to_hash().await);
    app.blocking(move |app| {
        let _turn = turn;
        change_as(app, &who, &name, |book| {
            anyhow::ensure!(book.users.len() < MAX_USERS, "there are {MAX_USERS} users already; remove some");
            app.accounts.enrol(book, (&name, role), &password, &seed)
        })?;
        app.audit(&who, "user.add", &format!("{name} ({})", role.name()));
        Ok(Json(UserView { enrolment: Some(Enrolment::new(&seed, &name)), name, role }))
    })
    .await
}

/// Give a user another role or a new password
#[utoipa::path(patch, path = "/admin/users/{name}", params(("name" = String, Path)), request_body = UserChange,
    responses((status = 200, body = UserView, description = "The user as they now are")))]
async fn change_user(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(name): Name,
    Input(change): Input<UserChange>,
) -> Reply<UserView> {
    let password = change.password.filter(|password| !password.is_empty());
    if change.role.is_none() && password.is_none() {
        return Err(ApiError::bad_request("Give a role, a password or both"));
    }
    let (who, seed, turn) = (who.because(change.reason), Seed::generate(), app.logins.turn_to_hash().await);
    app.blocking(move |app| {
        let _turn = turn;
        let present = role_of(app, &name)?;
        let role = change.role.unwrap_or(present);
        change_as(app, &who, &name, |book| match &password {
            Some(password) => {
                book.remove_user(&name).and_then(|_| app.accounts.enrol(book, (&name, role), password, &seed))
            }
            None => book.set_role(&name, role),
        })?;
        app.audit(
            &who,
            if password.is_some() { "user.reset" } else { "user.change" },
            &format!("{name} ({})", role.name()),
        );
        Ok(Json(UserView { enrolment: password.map(|_| Enrolment::new(&seed, &name)), name, role }))
    })
    .await
}

/// Remove a user, with their sessions and the tokens that they issued
#[utoipa::path(delete, path = "/admin/users/{name}", params(("name" = String, Path)), request_body = Option<Reason>,
    responses((status = 200, body = Done, description = "Removed")))]
async fn remove_user(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(name): Name,
    Input(why): Input<Reason>,
) -> Reply<Done> {
    app.blocking(move |app| {
        role_of(app, &name)?;
        change_as(app, &who, &name, |book| book.remove_user(&name).map(drop))?;
        app.audit(&who.because(why.reason), "user.remove", &name);
        Ok(DONE)
    })
    .await
}

fn role_of(app: &Admin, name: &str) -> ApiResult<Role> {
    let role = app.accounts.read()?.user(name).map(|user| user.role);
    role.ok_or_else(|| ApiError::not_found(format!("There is no user {}", quoted(name))))
}

fn change_as(
    app: &Admin,
    who: &Principal,
    name: &str,
    change: impl FnOnce(&mut Book) -> anyhow::Result<()>,
) -> ApiResult<()> {
    who.require_login()?;
    Ok(app.accounts.change(|book| {
        anyhow::ensure!(who.name != name, "another admin must change your account, or `gateway admin` on the host");
        // Two admins may be removing each other.
        anyhow::ensure!(book.user(&who.name).is_some_and(|own| own.role == Role::Admin), "you are no longer an admin");
        change(book)
    })?)
}
