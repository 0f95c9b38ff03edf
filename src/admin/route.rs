//! A handler together with who may call it. The guard and the OpenAPI document are both made from this.

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use utoipa::openapi::{OpenApi, SecurityRequirement};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};

use super::auth::Role;
use super::{App, guard, receive};
use crate::config::settings::AdminSettings;

pub struct Route {
    handler: UtoipaMethodRouter<App>,
    /// The lowest role that may call it, or `None` if it needs no login.
    role: Option<Role>,
    is_opened: fn(&AdminSettings) -> bool,
}

impl Route {
    pub fn needing(role: Role, handler: UtoipaMethodRouter<App>) -> Self {
        Self { handler, role: Some(role), is_opened: |_| false }
    }

    pub fn public(handler: UtoipaMethodRouter<App>) -> Self {
        Self { handler, role: None, is_opened: |_| false }
    }

    /// Lets a setting open the route to anyone.
    pub fn public_if(self, is_opened: fn(&AdminSettings) -> bool) -> Self {
        Self { is_opened, ..self }
    }

    fn guarded(self, app: &App) -> UtoipaMethodRouter<App> {
        let (schemas, mut paths, mut methods) = self.handler;
        let security = match self.role {
            Some(role) => SecurityRequirement::new("bearer", [role.name()]),
            None => SecurityRequirement::default(),
        };
        for item in paths.paths.values_mut() {
            let operations = [&mut item.get, &mut item.post, &mut item.put, &mut item.patch, &mut item.delete];
            for operation in operations.into_iter().flatten() {
                operation.security = Some(vec![security.clone()]);
            }
        }
        // The later layer runs first, so a stranger's body is not read.
        methods = methods.route_layer(from_fn_with_state(Arc::clone(app), receive::receive));
        if let Some(role) = self.role.filter(|_| !(self.is_opened)(&app.settings)) {
            methods = methods.route_layer(from_fn_with_state((Arc::clone(app), role), guard::admit));
        }
        (schemas, paths, methods)
    }
}

pub fn assemble(app: &App, routes: impl Iterator<Item = Route>) -> (Router<App>, OpenApi) {
    routes.fold(OpenApiRouter::new(), |router, route| router.routes(route.guarded(app))).split_for_parts()
}
