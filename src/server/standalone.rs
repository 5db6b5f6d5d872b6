//! The coordinator of a node that is alone: one seat, and views that never change.

use std::convert::Infallible;

use anyhow::Result;
use tokio::sync::{mpsc, watch};

use super::coordinator::{Coordinator, Reading, confirm_interval};
use super::orders::Order;
use crate::cluster::{Member, Node, Records, Registration, Report, View};
use crate::sys::clock;

/// Coordinates a cluster of one unprotected node, from inside that node.
pub struct Standalone(pub Records);

impl Coordinator for Standalone {
    async fn register(&mut self, mut registration: Registration) -> Result<(Node, Records)> {
        registration.node.incarnation = 1;
        let (node, mut records) = (registration.node, self.0.clone());
        records.members.insert(node.id, Member { registration, report: None, exited: false });
        let first_view = |group| (group, View::first(group, &[node], 1));
        records.views = records.layout.groups.keys().copied().map(first_view).collect();
        Ok((node, records))
    }

    async fn follow(
        self,
        mut report: watch::Receiver<Option<Report>>,
        _: mpsc::Receiver<Order>,
        reading: &watch::Sender<Reading>,
    ) -> Result<Infallible> {
        let interval = confirm_interval(&self.0.spec);
        loop {
            reading.send_modify(|reading| {
                for member in reading.records.members.values_mut() {
                    member.report.clone_from(&report.borrow_and_update());
                }
                reading.asked_us = Some(clock::mono_us());
            });
            tokio::time::timeout(interval, report.changed()).await.unwrap_or(Ok(()))?;
        }
    }
}
