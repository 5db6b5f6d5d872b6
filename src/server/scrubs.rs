//! The scrub that an operator asked this node for, between the admin port and the workers.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::cluster::GroupId;
use crate::node::{Notice, Worker};
use crate::protocol::peer::Findings;

/// The latest scrub. It is finished when every group has findings.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Board {
    /// Counts this node's scrubs from 1.
    pub number: u64,
    pub groups: BTreeMap<GroupId, Findings>,
}

#[derive(Clone, Default)]
pub struct Scrubs(watch::Sender<Board>);

/// One worker's end.
pub struct ScrubDesk {
    scrubs: Scrubs,
    changes: watch::Receiver<Board>,
    started: u64,
}

impl Scrubs {
    /// Starts a scrub in place of any other, and numbers it. Workers notice at their next tick.
    pub fn start(&self) -> u64 {
        let number = self.0.borrow().number + 1;
        self.0.send_replace(Board { number, groups: BTreeMap::new() });
        number
    }

    pub fn board(&self) -> Board {
        self.0.borrow().clone()
    }

    pub fn desk(&self) -> ScrubDesk {
        ScrubDesk { scrubs: self.clone(), changes: self.0.subscribe(), started: 0 }
    }
}

impl ScrubDesk {
    /// Passes a new scrub to the worker, and its findings back. Call it before the worker's turn.
    pub fn attend(&mut self, worker: &mut Worker) {
        if self.changes.has_changed().unwrap_or(false) {
            let number = self.changes.borrow_and_update().number;
            if std::mem::replace(&mut self.started, number) != number {
                worker.handle(Notice::Scrub(number));
            }
        }
        while let Some((number, group, findings)) = worker.poll_scrub() {
            self.scrubs.0.send_modify(|board| {
                if board.number == number {
                    board.groups.insert(group, findings);
                }
            });
        }
    }
}
