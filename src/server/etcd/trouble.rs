//! Logging a condition that lasts, without a line for every retry.

use std::time::{Duration, Instant};

use super::client::Error;

const REMINDER: Duration = Duration::from_secs(30);
/// The cause of an outage can change with every try.
const MIN_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Trouble {
    last_told: Option<(String, Instant)>,
}

impl Trouble {
    pub fn note(&mut self, message: String) {
        let is_due = self.last_told.as_ref().is_none_or(|(told, at)| {
            at.elapsed() >= if *told == message { REMINDER } else { MIN_GAP }
        });
        if is_due {
            tracing::warn!("{message}");
            self.last_told = Some((message, Instant::now()));
        }
    }

    /// Leaves outages to the mirror, which tells of them once for all.
    pub fn note_refusal(&mut self, attempt: &str, error: Error) {
        match error {
            Error::Refused(_) => self.note(format!("cannot {attempt}: {error}")),
            Error::Unreachable(_) => tracing::debug!("cannot {attempt}: {error}"),
        }
    }

    /// Says `message` if there was trouble.
    pub fn end(&mut self, message: &str) {
        if self.last_told.take().is_some() {
            tracing::info!("{message}");
        }
    }
}
