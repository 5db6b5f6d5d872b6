//! What a column knows of its native clients and its snapshots. It is part of the column's log.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::native::{LoggerId, Receipt, SessionId};
use crate::protocol::peer::{Past, Posting};
use crate::slots::{SlotMap, Slots};
use crate::store::{Rank, Watermarks};

/// Past either bound the owner has a session forgotten. Its client then joins again.
const MAX_SESSIONS: usize = 4096;
const MAX_RECEIPTS: usize = 1 << 16;
/// Clients end without a word, so a session that has not written for this long may go too.
const IDLE_US: u64 = 3_600_000_000;
/// One with a log polls every second, so after this long it has ended.
const SILENT_US: u64 = 10_000_000;

#[derive(Debug, Default)]
pub struct Ledger {
    sessions: BTreeMap<SessionId, Session>,
    receipts: usize,
    pub past: SlotMap<Past>,
    pub marks: SlotMap<Watermarks>,
    pub era: u64,
    pub sealed_at: Rank,
    is_restoring: bool,
}

#[derive(Debug, Default)]
struct Session {
    logger: Option<LoggerId>,
    /// When it last polled, as far as this shard knows. The log does not carry it.
    polled_us: Option<u64>,
    confirmed: u64,
    /// Of its latest write, or of its start.
    timestamp: u64,
    /// By rising sequence number.
    receipts: VecDeque<(u64, Receipt)>,
}

/// What is known of one write.
#[derive(Debug, PartialEq, Eq)]
pub enum Precedent {
    None,
    Ended(Receipt),
    /// Its client no longer waits for it, or its session is unknown.
    Refused,
}

impl Ledger {
    pub fn apply(&mut self, posting: Posting) {
        match posting {
            Posting::Join { session, logger, confirmed, timestamp } => {
                let new = Session { logger, confirmed, timestamp, ..Session::default() };
                self.sessions.entry(session).or_insert(new);
            }
            Posting::Write { session, sequence, confirmed, receipt } => {
                if let Some(session) = self.sessions.get_mut(&session) {
                    self.receipts -= session.receipts.len();
                    session.insert(sequence, confirmed, receipt);
                    self.receipts += session.receipts.len();
                }
            }
            Posting::Forget(session) => {
                self.receipts -= self.sessions.remove(&session).map_or(0, |it| it.receipts.len());
            }
            Posting::Past(slots, past) => {
                self.past.set(slots, past);
                self.is_restoring = self.restoring().count() > 0;
            }
            Posting::Watermarks(slots, marks) => self.marks.set(slots, marks),
            Posting::Era(era) => self.era = era,
            Posting::Sealed(rank) => self.sealed_at = rank,
        }
    }

    /// The postings that would rebuild it.
    pub fn postings(&self) -> impl Iterator<Item = Posting> {
        let sessions = self.sessions.iter().flat_map(|(&session, it)| {
            let Session { logger, confirmed, timestamp, .. } = *it;
            let write = move |&(sequence, receipt)| Posting::Write {
                session,
                sequence,
                confirmed,
                receipt,
            };
            [Posting::Join { session, logger, confirmed, timestamp }]
                .into_iter()
                .chain(it.receipts.iter().map(write))
        });
        let past = self.past.runs().filter(|run| run.1 != Past::Unbroken);
        let marks = self.marks.runs().filter(|run| run.1 != Watermarks::default());
        (sessions.chain(past.map(|(slots, past)| Posting::Past(slots, past))))
            .chain(marks.map(|(slots, marks)| Posting::Watermarks(slots, marks)))
            .chain((self.era > 0).then_some(Posting::Era(self.era)))
            .chain((self.sealed_at.mark > 0).then_some(Posting::Sealed(self.sealed_at)))
    }

    pub fn is_restoring(&self) -> bool {
        self.is_restoring
    }

    pub fn is_restoring_any(&self, slots: Slots) -> bool {
        self.is_restoring && self.past.touching(slots).any(|run| run.1 == Past::Restoring)
    }

    pub fn restoring(&self) -> impl Iterator<Item = Slots> {
        self.past.runs().filter(|run| run.1 == Past::Restoring).map(|run| run.0)
    }

    pub fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.keys().copied()
    }

    pub fn knows(&self, session: SessionId) -> bool {
        self.sessions.contains_key(&session)
    }

    /// Gives the session's client, if that keeps a log.
    pub fn note_poll(&mut self, session: SessionId, now_us: u64) -> Option<LoggerId> {
        let session = self.sessions.get_mut(&session)?;
        session.polled_us = Some(now_us);
        session.logger
    }

    /// The clients with a log that may still be running.
    pub fn loggers(&mut self, now_us: u64) -> BTreeSet<LoggerId> {
        let is_live = |it: &mut Session| now_us - *it.polled_us.get_or_insert(now_us) < SILENT_US;
        self.sessions.values_mut().filter_map(|it| it.logger.filter(|_| is_live(it))).collect()
    }

    pub fn look_up(&self, session: SessionId, sequence: u64) -> Precedent {
        let Some(session) = self.sessions.get(&session).filter(|it| it.confirmed <= sequence)
        else {
            return Precedent::Refused;
        };
        session
            .find(sequence)
            .map_or(Precedent::None, |at| Precedent::Ended(session.receipts[at].1))
    }

    /// The session that should make way for a new one.
    pub fn idlest(&self, clock: u64) -> Option<SessionId> {
        let (&id, session) = self.sessions.iter().min_by_key(|it| it.1.timestamp)?;
        (self.sessions.len() >= MAX_SESSIONS || clock.saturating_sub(session.timestamp) > IDLE_US)
            .then_some(id)
    }

    /// The session that has the most receipts, if there are too many in all.
    pub fn greediest(&self) -> Option<SessionId> {
        let sessions = (self.receipts > MAX_RECEIPTS).then(|| self.sessions.iter())?;
        sessions.max_by_key(|it| it.1.receipts.len()).map(|it| *it.0)
    }
}

impl Session {
    fn find(&self, sequence: u64) -> Result<usize, usize> {
        match self.receipts.back() {
            Some(last) if last.0 >= sequence => {
                self.receipts.binary_search_by_key(&sequence, |it| it.0)
            }
            _ => Err(self.receipts.len()),
        }
    }

    fn insert(&mut self, sequence: u64, confirmed: u64, receipt: Receipt) {
        self.confirmed = self.confirmed.max(confirmed.min(sequence));
        self.timestamp = self.timestamp.max(receipt.timestamp);
        while self.receipts.pop_front_if(|it| it.0 < self.confirmed).is_some() {}
        if let Err(at) = self.find(sequence) {
            self.receipts.insert(at, (sequence, receipt));
        }
        if self.receipts.capacity() > 64.max(8 * self.receipts.len()) {
            self.receipts.shrink_to(2 * self.receipts.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::native::Verdict;

    fn receipt(timestamp: u64) -> Receipt {
        Receipt { verdict: Verdict::Applied, timestamp, flags: 0, deadline: 0 }
    }

    fn write(session: SessionId, sequence: u64, confirmed: u64) -> Posting {
        Posting::Write { session, sequence, confirmed, receipt: receipt(sequence) }
    }

    fn joined(sessions: u64) -> Ledger {
        let mut ledger = Ledger::default();
        let join =
            |session| Posting::Join { session, logger: None, confirmed: 0, timestamp: session };
        (0..sessions).for_each(|session| ledger.apply(join(session)));
        ledger
    }

    #[test]
    fn writes_may_come_in_any_order_and_a_copy_changes_nothing() {
        let mut ledger = joined(1);
        [write(0, 5, 2), write(0, 3, 1), write(0, 6, 3)]
            .into_iter()
            .for_each(|it| ledger.apply(it));
        let postings: Vec<_> = ledger.postings().collect();
        for mut ledger in [ledger, Ledger::default()] {
            postings.iter().for_each(|&posting| ledger.apply(posting));
            assert_eq!(ledger.postings().collect::<Vec<_>>(), postings);
            assert_eq!(ledger.look_up(0, 2), Precedent::Refused);
            assert_eq!(ledger.look_up(0, 3), Precedent::Ended(receipt(3)));
            assert_eq!(ledger.look_up(0, 4), Precedent::None);
            assert_eq!(ledger.look_up(1, 4), Precedent::Refused);
        }
    }

    #[test]
    fn a_client_is_waited_for_while_it_polls() {
        let mut ledger = joined(1);
        for session in [1, 2] {
            ledger.apply(Posting::Join {
                session,
                logger: Some(session),
                confirmed: 0,
                timestamp: 0,
            });
        }
        assert_eq!(ledger.loggers(0), [1, 2].into(), "a new owner has heard from neither");
        assert_eq!(ledger.note_poll(2, 1), Some(2));
        assert_eq!(ledger.loggers(SILENT_US), [2].into());
    }

    #[test]
    fn sessions_and_receipts_are_bounded() {
        assert_eq!([IDLE_US, IDLE_US + 1].map(|clock| joined(2).idlest(clock)), [None, Some(0)]);
        let mut ledger = joined(MAX_SESSIONS as u64);
        assert_eq!(ledger.idlest(0), Some(0));
        (0..MAX_RECEIPTS as u64).for_each(|sequence| ledger.apply(write(7, sequence, 0)));
        assert_eq!(ledger.greediest(), None);
        ledger.apply(write(8, 0, 0));
        assert_eq!(ledger.greediest(), Some(7));
        ledger.apply(Posting::Forget(7));
        assert_eq!(ledger.greediest(), None);
    }
}
