//! Random runs, and scripts for the races that chance rarely finds.

mod allocations;
mod checker;
mod crowds;
mod expiry;
mod full;
mod plans;
mod random;
mod resize;
mod restore;
mod scripted;
mod scrub;
mod snapshots;

use std::panic::{self, AssertUnwindSafe};

use super::objection;
use crate::rule::Rule;

/// What the checker objects to in `test` with `rule` switched off, if anything.
fn failure_without(rule: Rule, test: impl FnOnce()) -> Option<String> {
    rule.without(|| objection_to(test))
}

/// The simulator is only worth trusting if it notices a missing rule. Gives its objection to the
/// first of `seeds` that fails without `rule`.
fn assert_needed<T>(rule: Rule, seeds: impl IntoIterator<Item = u64>, run: fn(u64) -> T) -> String {
    let objection = |seed| Some((seed, failure_without(rule, || _ = run(seed))?));
    let found = seeds.into_iter().find_map(objection);
    let (seed, cause) = found.unwrap_or_else(|| panic!("every seed passes without {rule:?}"));
    println!("without {rule:?}, seed {seed} shows that {cause}");
    // The fault must be the missing rule's.
    run(seed);
    cause
}

fn objection_to(test: impl FnOnce()) -> Option<String> {
    let panic = panic::catch_unwind(AssertUnwindSafe(test)).err()?;
    objection::cause_of(panic.downcast_ref::<String>()?).map(str::to_owned)
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Prints the nodes' logs until the result is dropped.
fn show_logs() -> tracing::subscriber::DefaultGuard {
    let logger = tracing_subscriber::fmt().with_test_writer().without_time().finish();
    tracing::subscriber::set_default(logger)
}
