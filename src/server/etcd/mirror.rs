//! Keeping a snapshot current.
//!
//! Periodic linearizable reads alone do that, through compaction and the loss of any member. The
//! watch only brings the same news sooner, so whatever goes wrong with it, it is just opened again.
//!
//! Most of those reads are of one key, and only show that the watch has missed nothing. If every
//! node read all keys every time, etcd's work would grow as the square of the cluster.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::access::Access;
use super::api::{Range, Revision};
use super::client::{self, Client};
use super::schema::{Key, Prefix};
use super::snapshot::Snapshot;
use super::trouble::Trouble;
use crate::node::Heard;
use crate::sys::clock;

/// The pause before another try at anything.
pub const RETRY: Duration = Duration::from_millis(200);
/// While anything in etcd changes, about this many nodes read all keys in each interval.
const FULL_READERS: usize = 8;

/// One cluster's keys in etcd, and the latest copy of them.
pub struct Mirror {
    pub client: Client,
    pub prefix: Prefix,
    snapshot: watch::Sender<Snapshot>,
    /// A read has found a change that the watch has not brought.
    is_watch_behind: Cell<bool>,
    watch_is_stuck: Notify,
    /// It may be impossible to open again from the snapshot's revision, which only a read raises.
    has_watch_ended: Cell<bool>,
}

impl Mirror {
    pub fn new(access: Access, cluster: &str) -> Result<Mirror> {
        let client = Client::new(access, cluster)?;
        Ok(Mirror {
            snapshot: watch::Sender::new(Snapshot::empty(client.prefix.clone())),
            prefix: client.prefix.clone(),
            client,
            is_watch_behind: Cell::new(false),
            watch_is_stuck: Notify::new(),
            has_watch_ended: Cell::new(false),
        })
    }

    pub fn snapshot(&self) -> watch::Ref<'_, Snapshot> {
        self.snapshot.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<Snapshot> {
        self.snapshot.subscribe()
    }

    pub fn set_sizes(&self, heard: &[Heard]) {
        self.snapshot.send_if_modified(|snapshot| snapshot.set_sizes(heard));
    }

    /// Brings the snapshot up to a linearizable read. Only a [`client::Error`] may pass.
    pub async fn refresh(&self) -> Result<()> {
        let known = self.snapshot().revision;
        for after in [known, 0] {
            let asked_us = clock::mono_us();
            let range = self.client.range(after).await?;
            ensure_onward(known, &range)?;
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

    /// Confirms the snapshot by a linearizable read of one key. False if it takes a refresh.
    ///
    /// Every transaction writes that key. So a snapshot that has reached the key's revision has
    /// every view that was committed when the read was asked for. It may lack the end of a lease,
    /// or an edit by hand; if it `must_have_all`, any later revision at all calls for a refresh.
    async fn confirm(&self, must_have_all: bool) -> Result<bool> {
        let (known, asked_us) = (self.snapshot().revision, clock::mono_us());
        let read = self.client.get(Key::Changed).await?;
        ensure_onward(known, &read)?;
        let Some(changed) = read.kvs.first() else { return Ok(false) };
        if must_have_all && read.header.revision > self.snapshot().revision {
            return Ok(false);
        }
        // The watch may be about to bring it.
        let mut snapshots = self.subscribe();
        drop(timeout(RETRY, snapshots.wait_for(|it| it.revision >= changed.mod_revision)).await);
        Ok(self.snapshot.send_if_modified(|snapshot| {
            let is_current = snapshot.revision >= changed.mod_revision;
            snapshot.asked_us = snapshot.asked_us.max(is_current.then_some(asked_us));
            is_current
        }))
    }

    /// Confirms every `interval`, and follows changes in between.
    pub async fn run(&self, interval: Duration) -> Result<Infallible> {
        self.is_watch_behind.set(false);
        tokio::select! {
            failed = self.poll(interval) => failed,
            never = self.watch() => Ok(never),
        }
    }

    async fn poll(&self, interval: Duration) -> Result<Infallible> {
        // From a random start, so that nodes that started together do not read together.
        let (mut trouble, mut polls) = (Trouble::default(), fastrand::usize(..1 << 16));
        loop {
            if self.is_watch_behind.take() {
                self.watch_is_stuck.notify_waiters();
            }
            polls += 1;
            let period = self.snapshot().registrations().count().div_ceil(FULL_READERS).max(1);
            let must_have_all = self.has_watch_ended.take() || polls.is_multiple_of(period);
            let outcome = match self.confirm(must_have_all).await {
                Ok(false) => self.refresh().await,
                outcome => outcome.map(drop),
            };
            match outcome {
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
                ended = self.client.watch(after, take) => {
                    self.has_watch_ended.set(true);
                    tracing::debug!("the watch has ended: {ended:?}");
                    sleep(RETRY).await;
                }
                () = self.watch_is_stuck.notified() => tracing::debug!("the watch is behind"),
            }
        }
    }
}

fn ensure_onward(known: Revision, read: &Range) -> Result<()> {
    ensure!(
        read.header.revision >= known,
        "etcd has gone back from revision {known} to {}: it has been emptied, or restored from a \
         backup",
        read.header.revision,
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::etcd::api::Txn;
    use crate::server::etcd::scratch::{Server, block_on};

    /// No watch runs here, which is as if it were stuck.
    #[test]
    fn a_copy_that_lacks_a_transaction_is_never_confirmed() {
        let etcd = Server::start();
        block_on(async {
            let [ours, theirs] = [(); 2].map(|()| Mirror::new(etcd.access(), "test").unwrap());
            let view = || Txn::default().put(&theirs.prefix.path(Key::View(0)), &());
            let confirms = async |must_have_all| {
                let before = ours.snapshot().asked_us;
                let is_confirmed = ours.confirm(must_have_all).await.unwrap();
                assert_eq!(ours.snapshot().asked_us > before, is_confirmed);
                is_confirmed
            };
            for _ in 0..2 {
                theirs.client.commit(view()).await.unwrap();
                assert!(!confirms(false).await);
                ours.refresh().await.unwrap();
                assert!(confirms(true).await);

                etcd.write_elsewhere();
                assert!(confirms(false).await);
                assert!(!confirms(true).await);
            }
        });
    }
}
