//! Reads. They need no session, and are simply sent again until one is answered.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::link::Reply;
use super::{Backoff, Core, Error, Expiry, Item};
use crate::native::{Request, is_key};
use crate::slots::slot_of;

/// What is under a key.
pub enum Found {
    Item {
        item: Item,
        timestamp: u64,
    },
    /// With a claim, this means that there was no room for it.
    Nothing,
    /// Our claim, under this token.
    Won {
        cas: u64,
    },
    /// Another's claim.
    Claimed {
        cas: u64,
    },
}

impl Found {
    fn from_reply(reply: Reply) -> Option<Found> {
        Some(match reply {
            Reply::Hit { flags, cas, timestamp, ttl_secs, value } => {
                let life = ttl_secs.map(|secs| Duration::from_secs(secs.into()));
                let expiry = life.map_or(Expiry::Never, Expiry::After);
                Found::Item {
                    item: Item { value: value.into_vec(), flags, cas, expiry },
                    timestamp,
                }
            }
            Reply::Miss => Found::Nothing,
            Reply::Won { cas } => Found::Won { cas },
            Reply::Claimed { cas } => Found::Claimed { cas },
            _ => return None,
        })
    }

    pub fn into_item(self) -> Option<Item> {
        if let Found::Item { item, .. } = self { Some(item) } else { None }
    }

    fn is_older_than(&self, written: u64) -> bool {
        matches!(*self, Found::Item { timestamp, .. } if timestamp < written)
    }
}

impl Core {
    /// When a call that starts now has taken too long.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout.min(Duration::from_secs(u32::MAX.into()))
    }

    pub async fn read(
        self: &Arc<Self>,
        key: &[u8],
        claim: Option<i64>,
        deadline: Instant,
    ) -> Result<Found, Error> {
        check_key(key)?;
        timeout_at(deadline, self.read_patiently(key, claim)).await.or(Err(Error::Timeout))
    }

    pub async fn read_many(self: &Arc<Self>, keys: &[&[u8]]) -> Result<Vec<Option<Item>>, Error> {
        keys.iter().try_for_each(|key| check_key(key))?;
        let reading = async {
            let mut asked = Vec::with_capacity(keys.len());
            for &key in keys {
                let (written, request) =
                    (self.last_written(key), Request::Get { key, claim: None });
                asked.push((written, self.router.send(slot_of(key), &request).await));
            }
            let mut items = Vec::with_capacity(keys.len());
            for (key, (written, owed)) in keys.iter().zip(asked) {
                let found = match owed.reply().await.and_then(Found::from_reply) {
                    Some(found) if !found.is_older_than(written) => found,
                    _ => self.read_patiently(key, None).await,
                };
                items.push(found.into_item());
            }
            items
        };
        timeout_at(self.deadline(), reading).await.or(Err(Error::Timeout))
    }

    async fn read_patiently(self: &Arc<Self>, key: &[u8], claim: Option<i64>) -> Found {
        let written = self.last_written(key);
        let found = self.ask_until_answered(key, claim).await;
        if !found.is_older_than(written) {
            return found;
        }
        // The column was restored without our log. It is not believed until it has had it.
        self.poll(slot_of(key)).await;
        let found = self.ask_until_answered(key, claim).await;
        if found.is_older_than(written) { Found::Nothing } else { found }
    }

    async fn ask_until_answered(&self, key: &[u8], claim: Option<i64>) -> Found {
        let mut backoff = Backoff::default();
        loop {
            let owed = self.router.send(slot_of(key), &Request::Get { key, claim }).await;
            match owed.reply().await.and_then(Found::from_reply) {
                Some(found) => return found,
                None => backoff.pause().await,
            }
        }
    }

    /// The timestamp of our last write to `key`, if the log has it, or else 0.
    fn last_written(&self, key: &[u8]) -> u64 {
        self.budget.as_ref().and_then(|_| self.sessions().log.timestamp(key)).unwrap_or(0)
    }
}

pub fn check_key(key: &[u8]) -> Result<(), Error> {
    if is_key(key) { Ok(()) } else { Err(Error::KeyLength(key.len())) }
}
