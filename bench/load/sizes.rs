//! How long each item's value is.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

const MAX_VALUE_BYTES: usize = 16 << 20;

/// An item's size follows from its number, so its replies can be checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sizes {
    least: usize,
    pub most: usize,
    /// Each doubling of the size is as likely as any other, rather than each size.
    is_logarithmic: bool,
}

impl Sizes {
    pub fn of(self, item: u32) -> usize {
        if self.least == self.most {
            return self.most;
        }
        let share = (xxh3_64(&item.to_le_bytes()) >> 11) as f64 / (1u64 << 53) as f64;
        let (start, end) = (self.least as f64, self.most as f64 + 1.0);
        let size = match self.is_logarithmic {
            true => start * (end / start).powf(share),
            false => start + (end - start) * share,
        };
        (size as usize).clamp(self.least, self.most)
    }

    /// Tells distributions apart.
    pub fn tag(self) -> u32 {
        match self.least == self.most {
            true => self.most as u32,
            false => xxh3_64(self.to_string().as_bytes()) as u32 | 1 << 31,
        }
    }
}

impl From<usize> for Sizes {
    fn from(bytes: usize) -> Self {
        Self { least: bytes, most: bytes, is_logarithmic: false }
    }
}

impl FromStr for Sizes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (range, is_logarithmic) =
            text.strip_prefix("log:").map_or((text, false), |r| (r, true));
        let (least, most) = range.split_once("..").unwrap_or((range, range));
        match (least.parse(), most.parse()) {
            (Ok(least), Ok(most))
                if (usize::from(is_logarithmic)..=most).contains(&least)
                    && most <= MAX_VALUE_BYTES =>
            {
                Ok(Self { least, most, is_logarithmic })
            }
            _ => Err("expected bytes such as 100, 0..2048 or log:16..32768, up to 16 MiB"),
        }
    }
}

impl fmt::Display for Sizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self { least, most, .. } if least == most => write!(f, "{most}"),
            Self { least, most, is_logarithmic: true } => write!(f, "log:{least}..{most}"),
            Self { least, most, .. } => write!(f, "{least}..{most}"),
        }
    }
}

impl Serialize for Sizes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
