//! How the checker fails a run. Any other panic is a fault of the code, and proves no rule needed.

const PREFIX: &str = "the checker objects: ";

/// Fails the run because a promise was broken.
#[track_caller]
pub fn object(cause: impl std::fmt::Display) -> ! {
    panic!("{PREFIX}{cause}")
}

/// Objects unless `holds`.
#[track_caller]
pub fn require(holds: bool, cause: impl std::fmt::Display) {
    if !holds {
        object(cause);
    }
}

/// The cause, if a panic with this message was an objection.
pub fn cause_of(message: &str) -> Option<&str> {
    message.strip_prefix(PREFIX)
}
