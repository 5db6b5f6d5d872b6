//! A node's lease in etcd, and the report that lasts as long as the lease.
//!
//! Losing the lease costs only the report and the office of controller. Neither guards any data.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;
use tokio::time::{self, MissedTickBehavior};

use super::api::{LeaseId, Revision, Txn};
use super::client;
use super::mirror::Mirror;
use super::news::gist;
use super::schema::{Key, Reported};
use super::trouble::Trouble;
use crate::cluster::{Node, Pruner, Report};
use crate::server::coordinator::Reading;
use crate::sys::clock;

const TTL: Duration = Duration::from_secs(3);
/// Of renewals, and of checks that etcd has the report.
const INTERVAL: Duration = Duration::from_millis(500);

pub struct Presence<'a> {
    mirror: &'a Mirror,
    node: Node,
    lease: watch::Sender<Option<LeaseId>>,
}

impl<'a> Presence<'a> {
    pub fn new(mirror: &'a Mirror, node: Node) -> Self {
        Presence { mirror, node, lease: watch::Sender::new(None) }
    }

    pub fn lease(&self) -> Option<LeaseId> {
        *self.lease.borrow()
    }

    /// A transaction that commits only while this run of the node is the registered one.
    pub fn if_registered(&self) -> Txn {
        let path = self.mirror.prefix.path(Key::Node(self.node.id));
        Txn::default().expect(&path, self.node.incarnation)
    }

    pub async fn run(
        &self,
        report: watch::Receiver<Option<Report>>,
        reading: watch::Receiver<Reading>,
    ) -> Result<Infallible> {
        tokio::select! {
            never = self.keep_lease() => Ok(never),
            failed = self.keep_report(report, reading) => failed,
        }
    }

    async fn keep_lease(&self) -> Infallible {
        let mut trouble = Trouble::default();
        loop {
            if let Err(error) = self.renew().await {
                trouble.note_refusal("keep a lease", error);
            }
            time::sleep(INTERVAL).await;
        }
    }

    async fn renew(&self) -> Result<(), client::Error> {
        if let Some(lease) = self.lease() {
            if self.mirror.client.renew(lease).await? {
                return Ok(());
            }
            tracing::info!("this node's lease in etcd ran out; taking a new one");
            self.lease.send_replace(None);
        }
        self.lease.send_replace(Some(self.mirror.client.grant(TTL).await?));
        Ok(())
    }

    /// Compares with what etcd holds, not with what was sent: a write that timed out may land late.
    async fn keep_report(
        &self,
        mut report: watch::Receiver<Option<Report>>,
        reading: watch::Receiver<Reading>,
    ) -> Result<Infallible> {
        let (mut trouble, mut pruner, mut sent) = (Trouble::default(), Pruner::default(), None);
        let mut written_at = 0;
        let (mut lease, mut ticks) = (self.lease.subscribe(), time::interval(INTERVAL));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let is_tick = tokio::select! {
                _ = ticks.tick() => true,
                changed = lease.changed() => changed.map(|()| true)?,
                changed = report.changed() => changed.map(|()| false)?,
            };
            let (Some(mut latest), Some(lease)) = (report.borrow().clone(), self.lease()) else {
                continue;
            };
            let is_due = {
                let records = &reading.borrow().records;
                pruner.prune(&mut latest, self.node, records, clock::mono_us());
                let wanted = gist(&latest, records);
                let differs =
                    |other: Option<&Report>| other.is_none_or(|it| gist(it, records) != wanted);
                // A copy that lags lacks the last write. Writing again would make it lag the more.
                let snapshot = self.mirror.snapshot();
                let can_tell = is_tick && snapshot.revision >= written_at;
                differs(sent.as_ref()) || (can_tell && differs(snapshot.report(self.node)))
            };
            if is_due {
                match self.publish(latest.clone(), lease).await {
                    Ok(revision) => (sent, written_at) = (Some(latest), revision.unwrap_or(0)),
                    Err(error) => trouble.note_refusal("report", error),
                }
            }
        }
    }

    async fn publish(
        &self,
        report: Report,
        lease: LeaseId,
    ) -> Result<Option<Revision>, client::Error> {
        let path = self.mirror.prefix.path(Key::Report(self.node.id));
        let reported = Reported { node: self.node, report };
        let txn = self.if_registered().put_leased(&path, &reported, lease);
        self.mirror.client.commit(txn).await
    }
}
