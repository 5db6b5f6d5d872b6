//! What calls take and give.

use std::time::{Duration, SystemTime};

/// memcached takes a larger exptime for a Unix time.
const MAX_RELATIVE_SECS: u64 = 30 * 24 * 60 * 60;

/// A value as it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The bytes that were stored.
    pub value: Vec<u8>,
    /// The flags that were stored with them.
    pub flags: u32,
    /// The token for [`Client::compare_and_swap`](super::Client::compare_and_swap).
    pub cas: u64,
    /// What is left of its life, in whole seconds.
    pub expiry: Expiry,
}

/// Bytes to store, and the flags in which other clients note their format. Any reference to bytes
/// converts to one with flags of 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// The value itself.
    pub bytes: &'a [u8],
    /// Returned with it, and otherwise ignored.
    pub flags: u32,
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Value<'a> {
    fn from(bytes: &'a T) -> Value<'a> {
        Value { bytes: bytes.as_ref(), flags: 0 }
    }
}

/// When an item expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// It stays until it is evicted.
    Never,
    /// After this long, rounded up to seconds. Zero is at once.
    After(Duration),
}

impl Expiry {
    pub(super) fn exptime(self) -> i64 {
        let Expiry::After(life) = self else { return 0 };
        let secs = match life.as_secs().saturating_add((life.subsec_nanos() > 0).into()) {
            0 => return -1,
            secs @ ..=MAX_RELATIVE_SECS => secs,
            secs => {
                secs.saturating_add(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
            }
        };
        secs.min(u32::MAX.into()) as i64
    }
}

/// How a compare-and-swap ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swap {
    /// The value is stored, under this token.
    Stored(u64),
    /// The item has another token by now.
    Conflict,
    /// There is no such item.
    Missing,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_life_is_mistaken_for_never_or_for_a_date() {
        let exptime = |millis| Expiry::After(Duration::from_millis(millis)).exptime();
        assert_eq!([0, 1, 1000, 1001].map(exptime), [-1, 1, 1, 2]);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        assert_eq!(exptime(MAX_RELATIVE_SECS * 1000), MAX_RELATIVE_SECS as i64);
        assert!(exptime(MAX_RELATIVE_SECS * 1000 + 1) > now + MAX_RELATIVE_SECS as i64);
        assert_eq!(Expiry::After(Duration::MAX).exptime(), i64::from(u32::MAX));
    }
}
