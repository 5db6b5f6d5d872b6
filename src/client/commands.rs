//! The calls on one key, and the multi-get.

use super::{Client, Error, Expiry, Item, Swap, Value};
use crate::native::{Condition, Verdict, Write};

impl Client {
    /// The item under `key`. One that is marked as stale, or is only a claim, counts as missing.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        Ok(self.core.read(key.as_ref(), None, self.core.deadline()).await?.into_item())
    }

    /// The items under `keys`, in their order. All owners are asked at once.
    pub async fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Item>>, Error> {
        self.core.read_many(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>()).await
    }

    /// Stores a value, and returns its CAS token.
    pub async fn set(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'_>>,
        expiry: Expiry,
    ) -> Result<u64, Error> {
        let write = store(Condition::Always, value.into(), expiry);
        Ok(self.core.write(key.as_ref(), write).await?.timestamp)
    }

    /// Stores a value if the key has none, and says whether it did.
    pub async fn add(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'_>>,
        expiry: Expiry,
    ) -> Result<bool, Error> {
        self.apply(key.as_ref(), store(Condition::Absent, value.into(), expiry)).await
    }

    /// Stores a value if the key has one, and says whether it did.
    pub async fn replace(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'_>>,
        expiry: Expiry,
    ) -> Result<bool, Error> {
        self.apply(key.as_ref(), store(Condition::Present, value.into(), expiry)).await
    }

    /// Stores a value if the item still has the token `cas`.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        cas: u64,
        value: impl Into<Value<'_>>,
        expiry: Expiry,
    ) -> Result<Swap, Error> {
        let write = store(Condition::Cas(cas), value.into(), expiry);
        let receipt = self.core.write(key.as_ref(), write).await?;
        Ok(match receipt.verdict {
            Verdict::Applied => Swap::Stored(receipt.timestamp),
            Verdict::Missing => Swap::Missing,
            _ => Swap::Conflict,
        })
    }

    /// Removes an item, and says whether there was one.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.apply(key.as_ref(), Write::Delete { cas: None }).await
    }

    /// Adds to a decimal counter, wrapping at 2^64. `None`: there is no such item.
    pub async fn increment(&self, key: impl AsRef<[u8]>, by: u64) -> Result<Option<u64>, Error> {
        self.count(key.as_ref(), false, by).await
    }

    /// Subtracts from a decimal counter, stopping at 0. `None`: there is no such item.
    pub async fn decrement(&self, key: impl AsRef<[u8]>, by: u64) -> Result<Option<u64>, Error> {
        self.count(key.as_ref(), true, by).await
    }

    /// Adds bytes after an item's value, and says whether there was one.
    pub async fn append(
        &self,
        key: impl AsRef<[u8]>,
        bytes: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.amend(key.as_ref(), Write::Extend { is_prefix: false, value: bytes.as_ref() }).await
    }

    /// Adds bytes before an item's value, and says whether there was one.
    pub async fn prepend(
        &self,
        key: impl AsRef<[u8]>,
        bytes: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.amend(key.as_ref(), Write::Extend { is_prefix: true, value: bytes.as_ref() }).await
    }

    /// Gives an item a new expiry, and says whether there was one.
    pub async fn touch(&self, key: impl AsRef<[u8]>, expiry: Expiry) -> Result<bool, Error> {
        self.amend(key.as_ref(), Write::Touch { exptime: expiry.exptime() }).await
    }

    async fn apply(&self, key: &[u8], write: Write<'_>) -> Result<bool, Error> {
        Ok(self.core.write(key, write).await?.verdict == Verdict::Applied)
    }

    async fn count(&self, key: &[u8], is_down: bool, by: u64) -> Result<Option<u64>, Error> {
        match self.core.write(key, Write::Count { is_down, by }).await?.verdict {
            Verdict::Counted { value, .. } => Ok(Some(value)),
            _ => Ok(None),
        }
    }

    /// The log needs the whole of what a write leaves. So with it, a write that keeps part of the
    /// item is a read and a compare-and-swap.
    async fn amend(&self, key: &[u8], write: Write<'_>) -> Result<bool, Error> {
        if self.core.budget.is_none() {
            return self.apply(key, write).await;
        }
        let deadline = self.core.deadline();
        while let Some(Item { mut value, flags, cas, expiry }) =
            self.core.read(key, None, deadline).await?.into_item()
        {
            let mut exptime = expiry.exptime();
            match write {
                Write::Extend { is_prefix: true, value: head } => value = [head, &value].concat(),
                Write::Extend { value: tail, .. } => value.extend_from_slice(tail),
                Write::Touch { exptime: new } => exptime = new,
                _ => unreachable!("the others leave what the client knows"),
            }
            let swap =
                Write::Store { condition: Condition::Cas(cas), flags, exptime, value: &value };
            if self.core.write_by(key, swap, deadline).await?.verdict == Verdict::Applied {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn store(condition: Condition, value: Value<'_>, expiry: Expiry) -> Write<'_> {
    Write::Store { condition, flags: value.flags, exptime: expiry.exptime(), value: value.bytes }
}
