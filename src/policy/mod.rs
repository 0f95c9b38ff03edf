//! Which limits apply to a request, and whose counters they use.

mod choice;
mod condition;
mod facts;
mod gauge;
mod index;
mod model;
mod partial;
mod parts;
mod pattern;
mod select;
mod tailoring;
mod terms;
#[cfg(test)]
mod tests;

pub use choice::Choice;
pub use condition::Condition;
pub use facts::{Facts, Reading, Seen};
pub use gauge::Gauge;
pub use index::{BoxedPolicy, Policies};
pub use model::{Limit, Matcher, Mode, OnMissing, Origin, Policy, describe_rule};
pub use parts::Part;
pub use pattern::{Pattern, Segment};
pub use select::{Choices, Obstacle, Placing};
pub use tailoring::{LimitFrom, Tailoring};
pub use terms::{Cost, Ending, Passed, Settlement, Side, Statuses, Terms};
