//! The client's session with each slot's column, and how far it has trimmed its log there.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use tokio::sync::OwnedMutexGuard;

use super::lock;
use super::log::Log;
use crate::native::SessionId;
use crate::slots::{SLOTS, SlotMap, Slots};

pub struct Session {
    pub id: SessionId,
    /// The column's clock when the replay was over. Only a later snapshot holds what it changed.
    pub replayed_at: u64,
    /// A restore before the session may have undone writes up to this timestamp.
    pub restored_at: u64,
    window: Mutex<Window>,
}

/// The writes from the oldest unfinished one on.
#[derive(Default)]
struct Window {
    confirmed: u64,
    is_finished: VecDeque<bool>,
}

/// A write's number. Once this is dropped, the column may forget the write, and will refuse it.
pub struct Turn<'a> {
    session: &'a Session,
    pub sequence: u64,
    pub confirmed: u64,
}

impl Session {
    pub fn new(id: SessionId, replayed_at: u64, restored_at: u64) -> Session {
        Session { id, replayed_at, restored_at, window: Mutex::default() }
    }

    pub fn begin_write(&self) -> Turn<'_> {
        let Window { confirmed, is_finished } = &mut *lock(&self.window);
        let sequence = *confirmed + is_finished.len() as u64;
        is_finished.push_back(false);
        Turn { session: self, sequence, confirmed: *confirmed }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Window { confirmed, is_finished } = &mut *lock(&self.session.window);
        is_finished[(self.sequence - *confirmed) as usize] = true;
        while is_finished.pop_front_if(|is_finished| *is_finished).is_some() {
            *confirmed += 1;
        }
    }
}

/// The log shares their lock, so that a write is either in a replay or knows that it is not.
pub struct Sessions {
    /// By slot. A session is here only once the column has had the log.
    current: Vec<Option<Arc<Session>>>,
    /// The timestamp up to which entries have been dropped.
    trimmed: SlotMap<u64>,
    pub log: Log,
}

impl Default for Sessions {
    fn default() -> Sessions {
        let (trimmed, log) = Default::default();
        Sessions { current: vec![None; SLOTS.into()], trimmed, log }
    }
}

impl Sessions {
    pub fn get(&self, slot: u16) -> Option<Arc<Session>> {
        self.current[usize::from(slot)].clone()
    }

    pub fn is_current(&self, slot: u16, session: &Session) -> bool {
        self.current[usize::from(slot)].as_ref().is_some_and(|current| current.id == session.id)
    }

    pub fn set(&mut self, slots: Slots, session: Option<Arc<Session>>) {
        self.current[slots.start().into()..slots.end().into()].fill(session);
    }

    /// The slot's column does not know `session`. Other slots may have stayed with one that does.
    pub fn end(&mut self, slot: u16, session: &Session) {
        self.current[usize::from(slot)].take_if(|current| current.id == session.id);
    }

    /// The slots from `start` on, and below `end`, that are all in `session`.
    pub fn reach(&self, start: u16, end: u16, session: &Session) -> Option<Slots> {
        let end = (start..end).find(|&slot| !self.is_current(slot, session)).unwrap_or(end);
        Slots::try_from((start, end)).ok()
    }

    /// Drops what snapshots hold, and returns the bytes that frees.
    pub fn trim(&mut self, slots: Slots, through: u64) -> usize {
        let behind: Vec<_> = self.trimmed.within(slots).filter(|run| run.1 < through).collect();
        let trim = |(slots, _)| {
            self.trimmed.set(slots, through);
            self.log.trim(slots, through)
        };
        behind.into_iter().map(trim).sum()
    }

    /// How far each run of `slots` has been trimmed, if at all.
    pub fn trims(&self, slots: Slots) -> Vec<(Slots, u64)> {
        self.trimmed.within(slots).filter(|&(_, through)| through > 0).collect()
    }
}

/// Lets one task at a time join a column. A column is known here by a slot of it.
#[derive(Default)]
pub struct Gates(Mutex<HashMap<u16, Arc<tokio::sync::Mutex<()>>>>);

impl Gates {
    pub async fn pass(&self, slot: u16) -> OwnedMutexGuard<()> {
        let gate = lock(&self.0).entry(slot).or_default().clone();
        gate.lock_owned().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_write_is_confirmed_while_an_earlier_one_may_be_resent() {
        let session = Session::new(1, 0, 0);
        let (first, second) = (session.begin_write(), session.begin_write());
        drop(second);
        let third = session.begin_write();
        assert_eq!((third.sequence, third.confirmed), (2, 0));
        drop(first);
        assert_eq!(session.begin_write().confirmed, 2);
    }

    #[test]
    fn trims_are_told_apart_by_slot() {
        let (mut sessions, span) = (Sessions::default(), Slots::new);
        sessions.trim(span(4, 8), 7);
        sessions.trim(span(6, 12), 5);
        assert_eq!(sessions.trims(span(2, 10)), [(span(4, 8), 7), (span(8, 10), 5)]);
    }
}
