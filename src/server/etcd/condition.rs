//! Whether etcd would take the writes of a failover.
//!
//! A healthy cluster writes nothing, and a full etcd still answers reads and renews leases. So
//! only asking finds out in time.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use super::client::{Client, Error};
use super::trouble::Trouble;
use crate::server::coordinator::{Condition, Reading};

const INTERVAL: Duration = Duration::from_secs(2);
/// A trial write leaves no revision, but it does pass through etcd's log.
const TRIAL_INTERVAL: Duration = Duration::from_secs(10);
/// The quota is among etcd's metrics, which are long. Only a restart changes it.
const QUOTA_INTERVAL: Duration = Duration::from_secs(600);

/// Keeps asking one etcd about itself.
pub struct Monitor<'a> {
    client: &'a Client,
    condition: Condition,
    tried_at: Option<Instant>,
    read_quota_at: Option<Instant>,
}

impl<'a> Monitor<'a> {
    pub fn new(client: &'a Client) -> Self {
        Monitor { client, condition: Condition::default(), tried_at: None, read_quota_at: None }
    }

    pub async fn run(mut self, reading: &watch::Sender<Reading>) -> Infallible {
        let mut trouble = Trouble::default();
        loop {
            match self.check().await {
                Ok(condition) => {
                    match condition.warning() {
                        Some(warning) => trouble.note(warning),
                        None => trouble.end("etcd takes writes, and has room"),
                    }
                    if reading.borrow().etcd.as_ref() != Some(condition) {
                        reading.send_modify(|reading| reading.etcd = Some(condition.clone()));
                    }
                }
                // The mirror tells of an outage. The next member may have another quota.
                Err(_) => self.read_quota_at = None,
            }
            sleep(INTERVAL).await;
        }
    }

    /// Fails if etcd cannot be reached.
    pub async fn check(&mut self) -> Result<&Condition, Error> {
        let is_due =
            |last: Option<Instant>, interval| last.is_none_or(|at| at.elapsed() >= interval);
        // Some releases give the status to root alone. Trial writes then find a full etcd too.
        let status = unless_refused(self.client.status().await)?.unwrap_or_default();
        let may_lose_rights = self.client.has_login() && is_due(self.tried_at, TRIAL_INTERVAL);
        if may_lose_rights || self.client.write_refusal().is_some() {
            unless_refused(self.client.try_write().await)?;
            self.tried_at = Some(Instant::now());
        }
        let alarm = status.errors.iter().find_map(|error| Some(error.split_once("alarm:")?.1));
        let alarm = alarm.map(|name| format!("it has the alarm {}", name.trim().escape_debug()));
        self.condition.refusal = alarm.or(self.client.write_refusal());
        self.condition.size_bytes = status.size_bytes;
        // Whoever reads a warning may raise the quota, and expects the warning to end.
        let interval =
            if self.condition.is_nearly_full() { TRIAL_INTERVAL } else { QUOTA_INTERVAL };
        if is_due(self.read_quota_at, interval) {
            let quota_bytes = self.client.quota_bytes().await;
            self.condition.quota_bytes = quota_bytes.unwrap_or(self.condition.quota_bytes);
            self.read_quota_at = Some(Instant::now());
        }
        Ok(&self.condition)
    }
}

fn unless_refused<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Refused(_)) => Ok(None),
        result => result.map(Some),
    }
}
