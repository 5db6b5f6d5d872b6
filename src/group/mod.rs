//! One group: its logs, leases, takeover and conversion. `docs/architecture.md` argues the rules.

mod arena;
mod convert;
mod ledger;
mod log;
mod owner;
mod replica;
mod results;
mod scrub;
mod shard;
mod succession;
mod tenure;

pub use convert::Meter;
pub use owner::{Duty, PIECE_BYTES, Page};
pub use results::WINDOW as REQUEST_WINDOW;
pub use shard::{Shard, Tally};
pub use succession::Succession;

use crate::cluster::{Layout, Node, Spec, View};
use crate::output::Loan;
use crate::protocol::peer::{Body, Conversion, Handover, Replication, Run, Scrub};
use crate::time::Time;

/// Carries messages to other nodes, or back to this one: in order per channel, and exactly once
/// for as long as both nodes live.
pub trait Post {
    /// With a `loan`, the last field of `body` must be those very bytes. They are not copied.
    fn send_with(&mut self, to: Node, view: &View, body: Body<'_>, loan: Option<&Loan>);

    fn send(&mut self, to: Node, view: &View, body: Body<'_>) {
        self.send_with(to, view, body, None);
    }

    /// The bytes per second at which `to` has lately taken recovery traffic, if it has.
    fn rate_to(&self, to: Node) -> Option<u64>;

    /// The one meter that all groups on these links share.
    fn meter(&mut self) -> &mut Meter;
}

/// What this node does about snapshots.
#[derive(Clone, Copy, Debug, Default)]
pub struct Custody {
    /// How long a restore waits for clients' logs. `None`: the node keeps no snapshots.
    pub replay_wait_us: Option<u64>,
    /// The node is writing its last snapshots, and runs no more requests.
    pub is_sealed: bool,
}

impl Custody {
    fn keeps_snapshots(self) -> bool {
        self.replay_wait_us.is_some()
    }
}

/// What a shard is lent for the length of one call.
pub struct Context<'a> {
    pub spec: &'a Spec,
    /// The latest that this node knows.
    pub layout: &'a Layout,
    pub me: Node,
    pub view: &'a View,
    pub now: Time,
    /// Until when our last linearizable read of the views rules out a give-up behind our back.
    pub trusted_until_us: u64,
    pub custody: Custody,
    pub post: &'a mut dyn Post,
}

impl Context<'_> {
    fn send(&mut self, to: Node, body: Body<'_>) {
        self.post.send(to, self.view, body);
    }

    fn send_log(&mut self, to: Node, column: u8, step: Replication<'_>) {
        self.send(to, Body::Log { column, step });
    }

    fn send_handover(&mut self, to: Node, column: u8, step: Handover) {
        self.send(to, Body::Handover { column, step });
    }

    fn send_followers(&mut self, column: u8, step: Replication<'_>) {
        for follower in self.view.followers(column) {
            self.send_log(follower, column, step);
        }
    }

    fn send_job(&mut self, to: Node, run: Run, step: Conversion<'_>) {
        self.send(to, Body::Job { run, step });
    }

    fn send_piece(&mut self, to: Node, run: Run, piece: &Loan, is_last: bool) {
        let body = Body::Job { run, step: Conversion::Part { is_last, piece: piece.bytes() } };
        self.post.send_with(to, self.view, body, Some(piece));
    }

    fn send_scrub(&mut self, to: Node, step: Scrub<'_>) {
        self.send(to, Body::Scrub(step));
    }

    fn send_scrubber(&mut self, step: Scrub<'_>) {
        if let Some(scrubber) = self.view.scrubber() {
            self.send_scrub(scrubber, step);
        }
    }

    fn send_leader(&mut self, run: Run, step: Conversion<'_>) {
        if let Some(leader) = self.view.leader() {
            self.send_job(leader, run, step);
        }
    }
}
