//! The rules that safety rests on. Tests switch one off, to show that the simulator notices.

/// A rule of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// An owner does not write in a run that is being converted.
    Freeze,
    /// Sources and target apply their logs up to the cut first.
    Cut,
    /// A new owner keeps only what every follower received.
    MinimumXid,
    /// An owner sends no update until every follower has resumed.
    AllResume,
    /// A new epoch aborts every job, and their late steps are dropped.
    StaleJob,
    /// A new owner waits out the grants it gave.
    WaitOut,
    /// A resent write is answered from the log.
    Once,
    /// An answer waits until what it is based on is stable.
    HoldAnswer,
    /// An owner out of touch with the coordinator serves only while it hears its whole group.
    Fence,
    /// Only the nodes with a whole shard of a group have a say in dropping its shards.
    ShardsVote,
    /// A node accuses no peer while so many others are overdue that the group cannot spare them all.
    AccuseTogether,
    /// When enough such peers are back, it withdraws its accusations of the rest too.
    ClearTogether,
    /// A shard is dropped only while its accusers' reports are still those that the controller read.
    CurrentReports,
    /// Shards that the coordinator does not hear are not given up while they are enough to decode.
    SpareUnheard,
    /// A group is not given up while k of its shards hear each other.
    KeepClique,
    /// A new registration under a name is no proof that the old process has ended.
    Witness,
    /// A slot move sends again each key that changes during the copy.
    ForwardWrites,
    /// The target of a slot move forgets what an earlier attempt brought.
    FreshAttempt,
    /// The target of a slot move is opened only once the source's seal is stable.
    StableSeal,
    /// A slot move whose target has no room for an item starts again, even after the seal.
    KeepRefused,
    /// A source unseals slots only when no attempt so far can still open the target.
    SafeUnseal,
    /// A write that finds no writable room asks for the runs that it will use.
    DemandRoom,
    /// A read does not pass a waiting write of its own key.
    ReadAfterWrite,
    /// A gateway uses a slot's new column only once the old one has answered all that it was sent.
    Detour,
    /// A gateway fails the requests of a column that has kept one waiting past the timeout.
    Timeout,
    /// A connection holds only what its worker's budget has room for.
    Budget,
    /// The budget takes its grants back from clients that have stopped.
    Revoke,
    /// A former owner keeps its shard, and saves it if it halts, until the new one is in charge.
    KeepUntilInCharge,
    /// A substitute answers nothing until every whole shard has promised to stay for its rebuild.
    HelpersStay,
    /// A new owner's snapshots outrank the last one of the owner before, whatever the clocks say.
    OutrankPredecessor,
    /// The snapshots after a restore outrank all before it, even those that it did not see.
    NewEra,
    /// A node keeps the latest era on disk, even if it owns no column and so writes no snapshot.
    KeepEra,
    /// A restore heeds only offers that are about all the slots that it lacks.
    WholeOffer,
    /// A restore does not give up on a column's owner that has halted, until it is removed.
    AwaitHalted,
    /// A node does not halt while the column of an owner that has just crashed needs it.
    AwaitFailover,
    /// A halting node tells its peers so, in case the coordinator does not hear it.
    AnnounceHalt,
    /// An answer shows an item as expired, or a delayed flush as done, only once the log does.
    StableExpiry,
}

impl Rule {
    /// Whether the rule is in force. Outside tests, all are.
    #[cfg(not(test))]
    pub fn holds(self) -> bool {
        true
    }
}

#[cfg(test)]
thread_local! {
    static BROKEN: std::cell::Cell<Option<Rule>> = const { std::cell::Cell::new(None) };
}

#[cfg(test)]
impl Rule {
    /// Whether the rule is in force on this thread.
    pub fn holds(self) -> bool {
        BROKEN.get() != Some(self)
    }

    /// Runs `test` with the rule switched off.
    pub fn without<T>(self, test: impl FnOnce() -> T) -> T {
        BROKEN.set(Some(self));
        let result = test();
        BROKEN.set(None);
        result
    }
}
