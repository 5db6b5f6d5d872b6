//! Taking charge of a column: from then on this owner answers, and owes the column's last snapshot.
//!
//! A substitute cannot write one until it has rebuilt the column. So it first has every whole shard
//! promise to stay for that. Until then, the column's last owner holds every acknowledged write.

use std::collections::BTreeSet;
use std::mem;

use super::{Ground, Owner};
use crate::cluster::{Node, State};
use crate::group::Context;
use crate::protocol::peer::Handover;
use crate::rule::Rule;

#[derive(Default)]
pub struct Charge {
    pub is_taken: bool,
    /// The shards that have promised to stay, in this epoch.
    staying: BTreeSet<Node>,
    /// The former owners that have asked, in this epoch.
    holding: BTreeSet<Node>,
    told: Option<Told>,
}

/// What the whole shards last heard of the rebuild.
#[derive(Clone, Copy)]
struct Told {
    runs_left: u32,
    is_in_charge: bool,
    at_us: u64,
}

impl Charge {
    pub fn enter_epoch(&mut self) {
        *self = Charge { is_taken: self.is_taken, ..Charge::default() };
    }

    pub fn hear(&mut self, from: Node, step: Handover) {
        match step {
            Handover::Staying => _ = self.staying.insert(from),
            Handover::Holding => _ = self.holding.insert(from),
            Handover::Rebuilding { .. } | Handover::InCharge => {}
        }
    }

    fn tell_helpers(&mut self, column: u8, runs_left: u32, cx: &mut Context<'_>) {
        let (is_in_charge, at_us) = (self.is_taken, cx.now.mono_us);
        let is_news = self.told.is_none_or(|told| {
            let is_due = runs_left == 0 || at_us >= told.at_us + cx.spec.heartbeat_us();
            told.is_in_charge != is_in_charge || (told.runs_left != runs_left && is_due)
        });
        if !is_news {
            return;
        }
        self.told = Some(Told { runs_left, is_in_charge, at_us });
        if cx.view.role(cx.me).is_some_and(|role| role.state == State::Converting) {
            for role in cx.view.whole() {
                let step = Handover::Rebuilding { runs_left, is_in_charge };
                cx.send_handover(role.node, column, step);
            }
        }
    }
}

impl Owner {
    /// Takes charge as soon as it may, and tells those whom that concerns.
    pub(super) fn take_charge(&mut self, ground: &mut Ground<'_>, cx: &mut Context<'_>) {
        let (column, keeps_snapshots) = (ground.replica.id, cx.custody.keeps_snapshots());
        let runs_left = ground.arena.holdings.missing_runs();
        if !self.charge.is_taken && self.heeded.is_some() && !cx.custody.is_sealed {
            let all_stay = cx.view.whole().all(|role| self.charge.staying.contains(&role.node));
            let can_save = runs_left == 0 || all_stay || !Rule::HelpersStay.holds();
            self.charge.is_taken = can_save || !keeps_snapshots;
            if self.charge.is_taken && keeps_snapshots {
                self.outrank_predecessor(ground, cx);
            }
        }
        if keeps_snapshots {
            let never_will = cx.custody.is_sealed && !self.charge.is_taken;
            self.charge.tell_helpers(column, if never_will { 0 } else { runs_left }, cx);
        }
        if self.charge.is_taken && !self.charge.holding.is_empty() {
            for former in mem::take(&mut self.charge.holding) {
                cx.send_handover(former, column, Handover::InCharge);
            }
        }
    }
}
