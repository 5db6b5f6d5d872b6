//! An owner's right to answer: no follower will take the column over before it runs out.

use crate::cluster::Node;
use crate::group::Context;
use crate::protocol::peer::{Replication, Xid};
use crate::rule::Rule;

#[derive(Debug, Default)]
pub struct Lease {
    /// Until when each shard's latest grant lasts.
    grants: Vec<(Node, u64)>,
    followers_until_us: u64,
    group_until_us: u64,
}

impl Lease {
    /// Asks the followers for grants. As trust in our reading of the views wanes, it asks the rest
    /// of the group too: while all answer in our epoch, the group has not been given up.
    pub fn ask(&mut self, column: u8, stable: Xid, cx: &mut Context<'_>) {
        let asked_us = cx.now.mono_us;
        let asks_all = cx.trusted_until_us < asked_us + cx.spec.trust_us() / 2;
        for role in &cx.view.roles {
            if role.node != cx.me && (asks_all || role.follows(column)) {
                cx.send_log(role.node, column, Replication::Heartbeat { stable, asked_us });
            }
        }
        self.grants.retain(|grant| cx.view.role(grant.0).is_some());
        self.total(column, cx);
    }

    /// A grant counts from when we asked, since we cannot know how long its journey took.
    pub fn note_grant(&mut self, from: Node, asked_us: u64, column: u8, cx: &Context<'_>) {
        self.grants.retain(|grant| grant.0 != from);
        self.grants.push((from, asked_us.min(cx.now.mono_us) + cx.spec.lease_us()));
        self.total(column, cx);
    }

    fn total(&mut self, column: u8, cx: &Context<'_>) {
        let until_us = |node| self.grants.iter().find(|grant| grant.0 == node).map_or(0, |g| g.1);
        let others = cx.view.roles.iter().map(|role| role.node).filter(|&node| node != cx.me);
        self.followers_until_us = cx.view.followers(column).map(until_us).min().unwrap_or(u64::MAX);
        self.group_until_us = others.map(until_us).min().unwrap_or(u64::MAX);
        // A vacant column can restart on a node that we never hear of, whose word the controller
        // would then take for ours. And a lone shard has nobody to notice that it was replaced.
        let is_alone = cx.spec.is_protected() && cx.view.whole().count() == 1;
        if cx.view.vacant().next().is_some() || is_alone {
            self.group_until_us = 0;
        }
    }

    pub fn is_held(&self, cx: &Context<'_>) -> bool {
        let now_us = cx.now.mono_us;
        now_us < self.followers_until_us
            && (now_us < cx.trusted_until_us.max(self.group_until_us) || !Rule::Fence.holds())
    }
}
