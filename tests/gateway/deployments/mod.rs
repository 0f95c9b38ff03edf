//! The folders under `config/examples`, run as they are but for their addresses.

mod ai_endpoints;
mod api_tiers;
mod login_protection;
mod multi_tenant;
mod per_user_quota;
