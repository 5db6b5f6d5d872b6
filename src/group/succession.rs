//! What a node that keeps snapshots still owes a group whose columns have changed hands.
//!
//! The controller may give a column to a node that is halting, since it learns of that late or not
//! at all. So the nodes settle among themselves who saves it. A former owner keeps its shard until
//! the new one is in charge, and a shard stays for a rebuild that it has promised to help with.

use std::collections::BTreeMap;

use super::{Context, Duty, Shard};
use crate::cluster::{Node, Role, State, View};
use crate::protocol::peer::Handover;
use crate::rule::Rule;

#[derive(Default)]
pub struct Succession {
    formers: Vec<Former>,
    /// By data column.
    rebuilds: BTreeMap<u8, Rebuild>,
}

/// A column that this node was in charge of.
struct Former {
    column: u8,
    /// How often the column had been lost by then.
    losses: u32,
    /// `None` if no snapshot of it can be written.
    shard: Option<Shard>,
    is_succeeded: bool,
}

/// What a substitute has said.
struct Rebuild {
    substitute: Node,
    runs_left: u32,
    /// It, or one before it, may have acknowledged writes that only this rebuild can save.
    has_served: bool,
}

impl Former {
    /// The column's next owner starts from snapshots, so it is no reason to let go.
    fn is_lost(&self, view: &View) -> bool {
        view.losses[usize::from(self.column)] != self.losses
    }
}

impl Succession {
    /// Takes a shard that the view no longer needs, and gives it back unless it must be kept.
    /// `losses` are those of the view before.
    pub fn retire(&mut self, mut shard: Shard, losses: &[u32], cx: &Context<'_>) -> Option<Shard> {
        let keeps = cx.custody.keeps_snapshots() && Rule::KeepUntilInCharge.holds();
        let Some((column, duty)) = shard.duty().filter(|_| keeps) else { return Some(shard) };
        shard.depose();
        let (kept, spent) =
            if duty == Duty::Due { (Some(shard), None) } else { (None, Some(shard)) };
        let losses = losses[usize::from(column)];
        self.formers.push(Former { column, losses, shard: kept, is_succeeded: false });
        spent
    }

    pub fn enter_epoch(&mut self, cx: &mut Context<'_>) {
        let view = cx.view;
        self.rebuilds.retain(|&column, _| substitutes(view, cx.me).any(|it| it.column == column));
        for &Former { column, .. } in &self.formers {
            if let Some(owner) = view.owner(column) {
                cx.send_handover(owner, column, Handover::Holding);
            }
        }
    }

    /// Handles a message from the owner of `column`.
    pub fn hear(&mut self, from: Node, column: u8, step: Handover, cx: &mut Context<'_>) {
        match step {
            Handover::Rebuilding { runs_left, is_in_charge } => {
                let had_served = self.rebuilds.get(&column).is_some_and(|it| it.has_served);
                let has_served = runs_left > 0 && (is_in_charge || had_served);
                self.rebuilds.insert(column, Rebuild { substitute: from, runs_left, has_served });
                if runs_left > 0 && !is_in_charge && !cx.custody.is_sealed {
                    cx.send_handover(from, column, Handover::Staying);
                }
            }
            Handover::InCharge => {
                let formers = self.formers.iter_mut().filter(|it| it.column == column);
                formers.for_each(|former| former.is_succeeded = true);
            }
            Handover::Staying | Handover::Holding => {}
        }
    }

    /// Lets go of what it no longer owes, and gives the shards to `discard`.
    pub fn tidy(&mut self, view: &View, mut discard: impl FnMut(Shard)) {
        self.formers.retain_mut(|former| {
            let duty = former.shard.as_ref().map_or(Some(Duty::Unable), |it| Some(it.duty()?.1));
            let is_wanted =
                duty == Some(Duty::Due) && (!former.is_succeeded || former.is_lost(view));
            former.shard.take_if(|_| !is_wanted).into_iter().for_each(&mut discard);
            is_wanted || (duty.is_some() && !former.is_succeeded)
        });
    }

    /// The kept shards that are to be saved now.
    pub fn due(&mut self, view: &View, is_sealed: bool) -> impl Iterator<Item = &mut Shard> {
        let due = self.formers.iter_mut().filter(move |it| is_sealed || it.is_lost(view));
        due.filter_map(|former| former.shard.as_mut())
    }

    /// Whether it keeps a shard of `column`.
    pub fn keeps(&self, column: u8) -> bool {
        self.formers.iter().any(|former| former.column == column && former.shard.is_some())
    }

    /// The columns whose writes neither a file of this node's nor a new owner vouches for.
    pub fn unsaved(&self) -> usize {
        self.formers.len()
    }

    /// `None` if the node may halt. Otherwise the runs that it is still needed for, as far as it
    /// knows.
    pub fn work_left(
        &self,
        view: &View,
        me: Node,
        is_silent: impl Fn(Node) -> bool,
    ) -> Option<u64> {
        let can_finish = !view.whole().any(|role| is_silent(role.node));
        let rebuilds =
            substitutes(view, me).filter_map(|role| match self.rebuilds.get(&role.column) {
                Some(it) if it.runs_left == 0 && it.substitute == role.node => None,
                Some(it) => (it.has_served || can_finish).then_some(it.runs_left.into()),
                None => can_finish.then_some(0),
            });
        let awaited = self.formers.iter().filter(|it| it.shard.is_none() && !it.is_lost(view));
        rebuilds.chain(awaited.map(|_| 0)).reduce(|sum, runs| sum + runs)
    }
}

/// The substitutes that `helper` has something to give.
fn substitutes(view: &View, helper: Node) -> impl Iterator<Item = &Role> {
    let is_whole = view.role(helper).is_some_and(Role::is_whole);
    view.roles.iter().filter(move |role| is_whole && role.state == State::Converting)
}
