//! Keeping a snapshot current.
//!
//! Periodic linearizable reads alone do that, through compaction and the loss of any member. The
//! watch only brings the same news sooner, so whatever goes wrong with it, it is just opened again.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::client::{self, Client};
use super::schema::Prefix;
use super::snapshot::Snapshot;
use super::trouble::Trouble;
use crate::sys::clock;

/// The pause before another try at anything.
pub const RETRY: Duration = Duration::from_millis(200);

/// One cluster's keys in etcd, and the latest copy of them.
pub struct Mirror {
    pub client: Client,
    pub prefix: Prefix,
    snapshot: watch::Sender<Snapshot>,
    /// A read has found a change that the watch has not brought.
    is_watch_behind: Cell<bool>,
    watch_is_stuck: Notify,
}

impl Mirror {
    pub fn new(client: Client, cluster: &str) -> Mirror {
        let prefix = Prefix::of(cluster);
        Mirror {
            client,
            snapshot: watch::Sender::new(Snapshot::empty(prefix.clone())),
            prefix,
            is_watch_behind: Cell::new(false),
            watch_is_stuck: Notify::new(),
        }
    }

    pub fn snapshot(&self) -> watch::Ref<'_, Snapshot> {
        self.snapshot.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<Snapshot> {
        self.snapshot.subscribe()
    }

    /// Brings the snapshot up to a linearizable read. Only a [`client::Error`] may pass.
    pub async fn refresh(&self) -> Result<()> {
        let known = self.snapshot().revision;
        for after in [known, 0] {
            let asked_us = clock::mono_us();
            let range = self.client.range(self.prefix.as_str(), after).await?;
            ensure!(
                range.header.revision >= known,
                "etcd has gone back from revision {known} to {}: it has been emptied, or restored \
                 from a backup",
                range.header.revision,
            );
            let is_current = self.snapshot.send_if_modified(|snapshot| {
                if range.kvs.iter().any(|kv| kv.mod_revision > snapshot.revision) {
                    self.is_watch_behind.set(true);
                }
                let is_current = snapshot.catch_up(range);
                snapshot.asked_us = snapshot.asked_us.max(is_current.then_some(asked_us));
                is_current
            });
            if is_current {
                return Ok(());
            }
        }
        Err(client::Error::Unreachable("it sent fewer keys than it counted".into()).into())
    }

    /// Refreshes every `interval`, and follows changes in between.
    pub async fn run(&self, interval: Duration) -> Result<Infallible> {
        self.is_watch_behind.set(false);
        tokio::select! {
            failed = self.poll(interval) => failed,
            never = self.watch() => Ok(never),
        }
    }

    async fn poll(&self, interval: Duration) -> Result<Infallible> {
        let mut trouble = Trouble::default();
        loop {
            if self.is_watch_behind.take() {
                self.watch_is_stuck.notify_waiters();
            }
            match self.refresh().await {
                Ok(()) => {
                    trouble.end("etcd answers again");
                    sleep(interval).await;
                }
                Err(error) if error.is::<client::Error>() => {
                    trouble.note(format!("{error}; serving on, with no failover meanwhile"));
                    sleep(RETRY).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn watch(&self) -> Infallible {
        loop {
            let take = |events: Vec<_>| {
                if !events.is_empty() {
                    self.is_watch_behind.set(false);
                    self.snapshot.send_modify(|snapshot| snapshot.apply(events));
                }
            };
            let after = self.snapshot().revision;
            tokio::select! {
                ended = self.client.watch(self.prefix.as_str(), after, take) => {
                    tracing::debug!("the watch has ended: {ended:?}");
                    sleep(RETRY).await;
                }
                () = self.watch_is_stuck.notified() => tracing::debug!("the watch is behind"),
            }
        }
    }
}
