//! Logging in and out, and making the first user.

use std::net::IpAddr;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{DONE, Done};
use crate::admin::auth::{Attempt, Principal, Role, Seed, User, csrf_token};
use crate::admin::cookies::Cookies;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App, Reply};
use crate::base::dates;
use crate::observe::{Alert, AlertKind, AuditEntry};
use crate::store::Amendment;

pub fn routes() -> Vec<Route> {
    vec![
        Route::public(routes!(login)),
        Route::needing(Role::Viewer, routes!(logout)),
        Route::needing(Role::Viewer, routes!(session)),
        Route::public(routes!(setup_state)),
        Route::public(routes!(setup)),
    ]
}

#[derive(Deserialize, ToSchema)]
struct Credentials {
    username: String,
    password: String,
    /// The six digits that the authenticator shows
    #[serde(default)]
    totp: String,
}

#[derive(Deserialize, ToSchema)]
struct FirstUser {
    /// From the link that start-up printed
    token: String,
    username: String,
    password: String,
    /// The six digits that the authenticator shows
    #[serde(default)]
    totp: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Login {
    token: String,
    role: Role,
    expires_at: String,
    csrf_token: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Session {
    name: String,
    role: Role,
    csrf_token: Option<String>,
    /// Whether counters are shared through Redis
    fleet: bool,
    /// Whether the gateway has joined a `[fleet]`
    administered_as_one: bool,
}

#[derive(Serialize, ToSchema)]
struct SetupState {
    needed: bool,
}

/// What a user adds to an authenticator.
#[derive(Serialize, ToSchema)]
pub(super) struct Enrolment {
    uri: String,
    secret: String,
    /// A QR code, as lines of 0 and 1
    qr: Option<String>,
}

impl Enrolment {
    pub(super) fn new(seed: &Seed, user: &str) -> Self {
        let qr =
            seed.qr_code(user).map(|code| code.render().quiet_zone(false).dark_color('1').light_color('0').build());
        Self { uri: seed.uri(user), secret: seed.base32(), qr }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum SetupStep {
    Enrolment(Enrolment),
    Login(Login),
}

/// Log in
#[utoipa::path(post, path = "/admin/login", request_body = Credentials,
    responses((status = 200, body = Login, description = "The session; this also sets its cookie")))]
async fn login(
    State(app): State<App>,
    Extension(peer): Extension<IpAddr>,
    cookies: Cookies,
    Input(credentials): Input<Credentials>,
) -> ApiResult<Response> {
    let (attempt, forgiveness) = match count_attempt(&app, &credentials.username, peer).await {
        Ok(counted) => counted,
        Err(seconds) => {
            let alert = Alert::new(AlertKind::LoginThrottled, app.now(), format!("{peer} keeps failing to log in"))
                .about(&peer);
            return app
                .blocking(move |app| {
                    app.proxy.observer.raise(alert);
                    Err(ApiError::throttled(seconds))
                })
                .await;
        }
    };
    let turn = app.logins.turn_to_hash().await;
    let checking = app.blocking(move |app| {
        let _turn = turn;
        app.catch_up();
        check_and_open(app, &credentials).inspect(|_| app.logins.forgive(attempt))
    });
    let login = checking.await?;
    app.pipeline.counters.amend(forgiveness).await;
    Ok((cookies.set(&app.settings, &login.token), Json(login)).into_response())
}

/// Or says how many seconds to wait.
async fn count_attempt(app: &Admin, user: &str, peer: IpAddr) -> Result<(Attempt, Vec<Amendment>), u64> {
    let attempt = app.logins.attempt(user, peer, app.now())?;
    if app.accounts.fleet().is_none() {
        return Ok((attempt, Vec::new()));
    }
    match attempt.share(&app.pipeline.counters).await {
        Ok(forgiveness) => Ok((attempt, forgiveness)),
        Err(seconds) => {
            app.logins.forgive(attempt);
            Err(seconds)
        }
    }
}

fn check_and_open(app: &Admin, Credentials { username, password, totp }: &Credentials) -> ApiResult<Login> {
    let wrong = || ApiError::new(StatusCode::UNAUTHORIZED, "Wrong user name, password or code. A code works only once");
    let (book, now) = (app.accounts.read()?, app.now());
    let user = book.user(username);
    let user = User::has_password(user, password).then_some(user).flatten().ok_or_else(wrong)?;
    let seed = app.accounts.vault.keyring().and_then(|keyring| user.seed(&keyring)).map_err(ApiError::internal)?;
    let step = seed.step_of(totp, now).filter(|step| app.sessions.spend_step(user, *step)).ok_or_else(wrong)?;
    app.logins.close_setup();
    // A fleet keeps the step apart, since writing the user again could undo a removal on another gateway.
    if app.accounts.fleet().is_none() {
        let saved = app.accounts.change(|book| {
            let own = book.users.iter_mut().filter(|own| own.password_hash == user.password_hash);
            own.for_each(|own| own.last_totp_step = step.max(own.last_totp_step));
            Ok(())
        });
        // A full disk must not lock out the person who has come to deal with it.
        app.proxy.observer.note_disk(saved.map_err(std::io::Error::other), now);
    }
    app.proxy.observer.audit.record(&[AuditEntry::new(now, username, "login", "", "")]);
    let expires = now + app.settings.session_lifetime;
    let token = app.sessions.open(user, now, expires);
    Ok(Login { csrf_token: csrf_token(&token), token, role: user.role, expires_at: dates::format(expires) })
}

/// End this session
#[utoipa::path(post, path = "/admin/logout", responses((status = 200, body = Done, description = "Logged out")))]
async fn logout(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    cookies: Cookies,
) -> ApiResult<impl IntoResponse> {
    app.blocking(move |app| {
        who.session.inspect(|secret| app.sessions.close(secret));
        Ok((cookies.clear(&app.settings), DONE))
    })
    .await
}

/// Who the caller is
#[utoipa::path(get, path = "/admin/session",
    responses((status = 200, body = Session, description = "The caller")))]
async fn session(State(app): State<App>, Extension(who): Extension<Principal>) -> Reply<Session> {
    let fleet = app.config().boot.store.redis.is_some();
    Ok(Json(Session {
        csrf_token: who.session.as_deref().map(csrf_token),
        name: who.name,
        role: who.role,
        fleet,
        administered_as_one: app.accounts.fleet().is_some(),
    }))
}

/// Whether the first user is still to be made
#[utoipa::path(get, path = "/admin/setup", responses((status = 200, body = SetupState, description = "Whether there is no user")))]
async fn setup_state(State(app): State<App>) -> Reply<SetupState> {
    app.blocking(|app| {
        app.catch_up();
        Ok(Json(SetupState { needed: app.accounts.read()?.users.is_empty() }))
    })
    .await
}

/// Make the first user
///
/// Without `totp` this only returns the seed to enrol. With a code from it, it makes the user and logs in.
#[utoipa::path(post, path = "/admin/setup", request_body = FirstUser,
    responses((status = 200, body = SetupStep, description = "What to enrol; or with a code, the session")))]
async fn setup(
    State(app): State<App>,
    cookies: Cookies,
    Input(FirstUser { token, username, password, totp }): Input<FirstUser>,
) -> ApiResult<Response> {
    let credentials = Credentials { username, password, totp };
    let spent = || ApiError::new(StatusCode::UNAUTHORIZED, "This set-up link is wrong or has been used");
    app.blocking(move |app| {
        app.catch_up();
        let seed = app.logins.setup_seed(&app.accounts, &token).ok_or_else(spent)?;
        let Credentials { username, password, totp } = &credentials;
        User::check_name_and_password(username, password)?;
        if totp.is_empty() {
            return Ok(Json(SetupStep::Enrolment(Enrolment::new(&seed, username))).into_response());
        }
        seed.step_of(totp, app.now())
            .ok_or_else(|| ApiError::bad_request("That is not the authenticator's current code"))?;
        app.accounts.change(|book| {
            anyhow::ensure!(book.users.is_empty(), "the first user has just been made");
            app.accounts.enrol(book, (username, Role::Admin), password, &seed)
        })?;
        app.proxy.observer.audit.record(&[AuditEntry::new(
            app.now(),
            username,
            "user.add",
            username,
            "first-run set-up",
        )]);
        let login = check_and_open(app, &credentials)?;
        Ok((cookies.set(&app.settings, &login.token), Json(SetupStep::Login(login))).into_response())
    })
    .await
}
