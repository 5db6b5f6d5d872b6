//! Answers that wait for the updates they are based on to become stable.

use std::collections::VecDeque;

use crate::cluster::Node;
use crate::frame;
use crate::group::Context;
use crate::protocol::peer::{Body, Xid};
use crate::queue::ByteQueue;
use crate::rule::Rule;
use crate::store::Outcome;

/// Bounded by the gateways' windows.
#[derive(Debug, Default)]
pub struct Answers {
    due: VecDeque<Due>,
    /// The encoded outcomes of `due`, in order.
    outcomes: ByteQueue,
}

#[derive(Clone, Copy, Debug)]
struct Due {
    xid: Xid,
    gateway: Node,
    sequence: u64,
}

impl Answers {
    /// Copies an outcome, so that the store can go on. [`Answers::hold`] must follow.
    pub fn stage(&mut self, outcome: &Outcome<'_>) {
        frame::write(outcome, self.outcomes.back());
    }

    /// Addresses the staged outcome, to leave once `xid` is stable.
    pub fn hold(&mut self, xid: Xid, gateway: Node, sequence: u64) {
        self.due.push_back(Due { xid, gateway, sequence });
    }

    pub fn release(&mut self, stable: Xid, column: u8, cx: &mut Context<'_>) {
        let mut rest = self.outcomes.bytes();
        while let Some(due) =
            self.due.pop_front_if(|due| due.xid <= stable || !Rule::HoldAnswer.holds())
        {
            let outcome = frame::read_own(&mut rest).expect("every answer was staged");
            cx.send(due.gateway, Body::Reply { column, sequence: due.sequence, outcome });
        }
        self.outcomes.consume(self.outcomes.len() - rest.len());
    }

    pub fn clear(&mut self) {
        self.due.clear();
        self.outcomes.clear();
    }

    pub fn relax(&mut self) {
        self.outcomes.relax();
    }
}
