//! Joining a column, which begins with a replay of the log, and the polls that trim the log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::link::{Owed, Reply};
use super::log::Entry;
use super::sessions::Session;
use super::{Backoff, Core, random};
use crate::native::{Answer, Call, Request, SessionId};
use crate::slots::{Slots, slot_of};

/// How often the chart and each column are polled, and so how late a restore may be noticed.
const INTERVAL: Duration = Duration::from_secs(1);
/// The same, while anything is amiss.
const SHORT_INTERVAL: Duration = Duration::from_millis(100);
/// Replays in flight to one column.
const WINDOW: usize = 256;

impl Core {
    /// Follows the chart and, with a log, keeps a session with every column.
    pub async fn keep_up(self: Arc<Self>) {
        loop {
            let mut chores = JoinSet::new();
            let core = self.clone();
            chores.spawn(async move { core.router.refresh().await });
            for slots in self.budget.iter().flat_map(|_| self.router.areas()) {
                chores.spawn(self.clone().poll_all(slots));
            }
            let done = timeout(INTERVAL, chores.join_all()).await;
            sleep(SHORT_INTERVAL).await;
            if done.is_ok_and(|calm| calm.into_iter().all(|is_calm| is_calm)) {
                let _ = timeout(INTERVAL - SHORT_INTERVAL, self.router.trouble()).await;
            }
        }
    }

    /// The session to write to `slot` in.
    pub async fn session(self: &Arc<Self>, slot: u16) -> Arc<Session> {
        let mut backoff = Backoff::default();
        loop {
            if let Some(session) = self.sessions().get(slot) {
                return session;
            }
            let gate = self.gates.pass(self.router.area_of(slot).start()).await;
            if self.sessions().get(slot).is_some() {
                continue;
            }
            // A task of its own, so that a long replay outlives the caller's timeout.
            let core = self.clone();
            let joining = self.spawn(async move {
                if core.join(slot).await.is_none() {
                    backoff.pause().await;
                }
                drop(gate);
                backoff
            });
            backoff = joining.await.unwrap_or_default();
        }
    }

    /// Makes sure that the column of `slot` has had the log, and trims the log by its mark.
    /// Returns the slot after those that this covered.
    pub async fn poll(self: &Arc<Self>, slot: u16) -> u16 {
        let mut backoff = Backoff::default();
        loop {
            let session = self.session(slot).await;
            match self.call(slot, Call::Poll { session: session.id, at: Slots::one(slot) }).await {
                Some(Answer::Polled { slots, durable, .. }) if slots.contains(slot) => {
                    let mut sessions = self.sessions();
                    let Some(slots) = sessions.reach(slot, slots.end(), &session) else { continue };
                    if let Some(budget) =
                        self.budget.as_ref().filter(|_| durable > session.replayed_at)
                    {
                        budget.release(sessions.trim(slots, durable));
                    }
                    return slots.end();
                }
                Some(Answer::Stranger) => self.sessions().end(slot, &session),
                _ => backoff.pause().await,
            }
        }
    }

    /// It returns only once all is well.
    async fn poll_all(self: Arc<Self>, slots: Slots) -> bool {
        let mut slot = slots.start();
        while slot < slots.end() {
            slot = self.poll(slot).await;
        }
        true
    }

    /// One attempt to start a session with the column of `slot`.
    async fn join(&self, slot: u16) -> Option<()> {
        let (at, logger) = (Slots::one(slot), self.budget.as_ref().map(|_| self.id));
        let Answer::Joined { session, slots, restored_at } =
            self.call(slot, Call::Join { at, nonce: random(), logger }).await?
        else {
            return None;
        };
        let (entries, trims) = {
            let mut sessions = self.sessions();
            sessions.set(slots, None);
            (sessions.log.take_copies(slots), sessions.trims(slots))
        };
        for (slots, through) in trims {
            let answer = self.call(slots.start(), Call::Trimmed { session, slots, through }).await;
            answer.filter(|&answer| answer == Answer::Noted)?;
        }
        self.replay(session, &entries).await?;
        let Answer::Polled { clock, .. } = self.call(slot, Call::Poll { session, at }).await?
        else {
            return None;
        };
        self.sessions().set(slots, Some(Arc::new(Session::new(session, clock, restored_at))));
        slots.contains(slot).then_some(())
    }

    async fn replay(&self, session: SessionId, entries: &[Entry]) -> Option<()> {
        let is_noted =
            async |owed: Owed| (owed.reply().await? == Reply::Answer(Answer::Noted)).then_some(());
        let (mut in_flight, mut buffer) = (VecDeque::new(), Vec::new());
        let max_len = self.router.max_value_bytes();
        for entry in entries {
            if in_flight.len() == WINDOW {
                is_noted(in_flight.pop_front()?).await?;
            }
            let (key, timestamp) = (entry.key(), entry.timestamp());
            // The cluster may have come back with a lower item size limit.
            let state = entry.state(&mut buffer).filter(|state| state.value.len() <= max_len);
            let call = Call::Replay { session, timestamp, state };
            in_flight.push_back(self.router.send(slot_of(key), &Request::Call { key, call }).await);
        }
        for owed in in_flight {
            is_noted(owed).await?;
        }
        Some(())
    }

    /// One attempt at a call that has no key.
    async fn call(&self, slot: u16, call: Call<'_>) -> Option<Answer> {
        match self.router.send(slot, &Request::Call { key: b"", call }).await.reply().await? {
            Reply::Answer(answer) => Some(answer),
            _ => None,
        }
    }
}
