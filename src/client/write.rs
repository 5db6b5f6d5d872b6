//! Writes. Each is resent under one number until it is answered, and logged before it returns.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::link::Reply;
use super::log::Left;
use super::read::check_key;
use super::sessions::Session;
use super::{Backoff, Core, Error};
use crate::native::{Answer, Call, Receipt, Request, Verdict, Write};
use crate::slots::slot_of;

impl Core {
    pub async fn write(self: &Arc<Self>, key: &[u8], write: Write<'_>) -> Result<Receipt, Error> {
        self.write_by(key, write, self.deadline()).await
    }

    pub async fn write_by(
        self: &Arc<Self>,
        key: &[u8],
        write: Write<'_>,
        deadline: Instant,
    ) -> Result<Receipt, Error> {
        check_key(key)?;
        let len = write.value().len();
        let room = self.budget.as_ref().map_or(usize::MAX, |budget| budget.max_value_bytes(key));
        let limit = self.router.max_value_bytes().min(room);
        if len > limit {
            return Err(Error::TooLarge { len, limit });
        }
        let mut if_late = Error::LogFull;
        let attempts = self.write_and_log(key, write, &mut if_late);
        let receipt = timeout_at(deadline, attempts).await.unwrap_or(Err(if_late))?;
        match receipt.verdict {
            Verdict::NoRoom => Err(Error::NoRoom),
            Verdict::NotNumeric => Err(Error::NotNumeric),
            _ => Ok(receipt),
        }
    }

    /// Keeps `if_late` at what the caller should be told if it ended here.
    async fn write_and_log(
        self: &Arc<Self>,
        key: &[u8],
        write: Write<'_>,
        if_late: &mut Error,
    ) -> Result<Receipt, Error> {
        let reserved = match &self.budget {
            Some(budget) => Some(budget.reserve(key, write.value().len()).await),
            None => None,
        };
        *if_late = Error::Timeout;
        let slot = slot_of(key);
        let (session, receipt) = loop {
            let session = self.session(slot).await;
            if let Some(receipt) = self.write_within(&session, key, write, if_late).await {
                break (session, receipt);
            }
            self.sessions().end(slot, &session);
            // Only the session could have told us what became of the earlier attempt.
            if *if_late == Error::Uncertain {
                return Err(Error::Uncertain);
            }
        };
        if let Some(reserved) = reserved
            && let Some(left) = Left::by(key, write, receipt)
        {
            let is_current = {
                let mut sessions = self.sessions();
                sessions.log.insert(slot, left, reserved);
                sessions.is_current(slot, &session)
            };
            // Otherwise a replay has begun without this write, and a restore may have undone it.
            if !is_current && self.session(slot).await.restored_at >= receipt.timestamp {
                return Err(Error::Uncertain);
            }
        }
        Ok(receipt)
    }

    /// `None`: the column does not know the session.
    async fn write_within(
        &self,
        session: &Session,
        key: &[u8],
        write: Write<'_>,
        if_late: &mut Error,
    ) -> Option<Receipt> {
        let (turn, mut backoff) = (session.begin_write(), Backoff::default());
        let (sequence, confirmed) = (turn.sequence, turn.confirmed);
        let call = Call::Write { session: session.id, sequence, confirmed, write };
        loop {
            let owed = self.router.send(slot_of(key), &Request::Call { key, call }).await;
            let before = std::mem::replace(if_late, Error::Uncertain);
            match owed.reply().await {
                Some(Reply::Answer(Answer::Written(receipt))) => return Some(receipt),
                Some(Reply::Answer(Answer::Stranger)) => {
                    *if_late = before;
                    return None;
                }
                Some(Reply::Answer(Answer::Early)) => *if_late = before,
                _ => {}
            }
            backoff.pause().await;
        }
    }
}
