//! The coordinator of a node that is alone: one seat, and views that never change.

use std::convert::Infallible;

use anyhow::Result;
use tokio::sync::watch;

use super::coordinator::{Coordinator, Reading};
use crate::cluster::{Member, Node, Records, Registration, Report, View};
use crate::sys::clock;

/// Coordinates a cluster of one unprotected node, from inside that node.
pub struct Standalone<F> {
    records: Records,
    on_ready: F,
}

impl<F: FnOnce()> Standalone<F> {
    /// Calls `on_ready` once every group serves.
    pub fn new(records: Records, on_ready: F) -> Standalone<F> {
        Standalone { records, on_ready }
    }
}

impl<F: FnOnce()> Coordinator for Standalone<F> {
    async fn register(&mut self, mut registration: Registration) -> Result<(Node, Records)> {
        registration.node.incarnation = 1;
        let (node, mut records) = (registration.node, self.records.clone());
        records.members.insert(node.id, Member { registration, report: None, exited: false });
        let first_view = |group| (group, View::first(group, &[node], 1));
        records.views = (0..records.spec.groups).map(first_view).collect();
        Ok((node, records))
    }

    async fn follow(
        self,
        mut report: watch::Receiver<Option<Report>>,
        reading: &watch::Sender<Reading>,
    ) -> Result<Infallible> {
        let mut on_ready = Some(self.on_ready);
        let interval = super::coordinator::confirm_interval(&self.records.spec);
        loop {
            reading.send_modify(|reading| {
                for member in reading.records.members.values_mut() {
                    member.report.clone_from(&report.borrow_and_update());
                }
                reading.asked_us = Some(clock::mono_us());
            });
            if let Some(on_ready) = on_ready.take_if(|_| reading.borrow().records.is_serving()) {
                on_ready();
            }
            tokio::time::timeout(interval, report.changed()).await.unwrap_or(Ok(()))?;
        }
    }
}
