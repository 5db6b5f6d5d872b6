//! The bytes of requests, and of the replies that they must get.

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::sizes::Sizes;

pub const KEY_BYTES: usize = 16;
const MAX_LINE_BYTES: usize = 1024;
/// How many different stretches of filler the values use.
const FILLER_OFFSETS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// The text protocol. A `ttl_secs` of 0 means for ever.
    Memcached { ttl_secs: u32 },
    /// A batch's sets count once `replicas` have confirmed them.
    Redis { replicas: u8 },
}

impl Default for Protocol {
    fn default() -> Self {
        Self::Memcached { ttl_secs: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    /// For the item with this number.
    Get(u32),
    Set(u32),
    /// Redis's `WAIT`.
    Wait,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    Hit,
    Miss,
    Stored,
    /// All earlier sets have reached the replicas.
    Replicated,
    /// An error line.
    Refused(&'a [u8]),
}

/// The items of one distribution of sizes.
///
/// A key is the distribution's tag and the item's number in hex, so runs with other sizes never
/// meet. A value follows from the number: a stamp unique to the item, then a stretch of fixed random
/// filler. Making or checking one thus costs a copy or a comparison.
pub struct Items {
    sizes: Sizes,
    tag: u32,
    protocol: Protocol,
    filler: Vec<u8>,
}

impl Items {
    pub fn new(sizes: Sizes, protocol: Protocol) -> Self {
        let mut filler = vec![0; sizes.most + FILLER_OFFSETS];
        fastrand::Rng::with_seed(0).fill(&mut filler);
        Self { sizes, tag: sizes.tag(), protocol, filler }
    }

    /// How many replicas must confirm a set.
    pub fn replicas(&self) -> u8 {
        if let Protocol::Redis { replicas } = self.protocol { replicas } else { 0 }
    }

    pub fn key(&self, item: u32) -> [u8; KEY_BYTES] {
        let number = u64::from(self.tag) << 32 | u64::from(item);
        std::array::from_fn(|digit| b"0123456789abcdef"[(number >> (60 - 4 * digit)) as usize & 15])
    }

    pub fn value(&self, item: u32) -> Vec<u8> {
        self.with_value(item, |_, stamp, rest| [stamp, rest].concat())
    }

    /// Shows the item's length in decimal, and the two parts of its value, to `then`.
    fn with_value<T>(&self, item: u32, then: impl FnOnce(&[u8], &[u8], &[u8]) -> T) -> T {
        let (len, stamp) = (self.sizes.of(item), item.to_le_bytes());
        let stamp = &stamp[..stamp.len().min(len)];
        let filler = &self.filler[item as usize % FILLER_OFFSETS..][..len - stamp.len()];
        then(itoa::Buffer::new().format(len).as_bytes(), stamp, filler)
    }

    pub fn write(&self, request: Request, output: &mut Vec<u8>) {
        let mut number = itoa::Buffer::new();
        match (request, self.protocol) {
            (Request::Get(item), Protocol::Memcached { .. }) => {
                put(output, [b"get ", &self.key(item), b"\r\n"]);
            }
            (Request::Get(item), Protocol::Redis { .. }) => {
                put(output, [b"*2\r\n$3\r\nGET\r\n$16\r\n", &self.key(item), b"\r\n"]);
            }
            (Request::Set(item), Protocol::Memcached { ttl_secs }) => {
                let ttl = number.format(ttl_secs).as_bytes();
                put(output, [b"set ", &self.key(item), b" 0 ", ttl, b" "]);
                self.write_value(item, output);
            }
            (Request::Set(item), Protocol::Redis { .. }) => {
                put(output, [b"*3\r\n$3\r\nSET\r\n$16\r\n", &self.key(item), b"\r\n$"]);
                self.write_value(item, output);
            }
            (Request::Wait, _) => {
                put(output, [b"WAIT ", number.format(self.replicas()).as_bytes(), b" 0\r\n"]);
            }
        }
    }

    fn write_value(&self, item: u32, output: &mut Vec<u8>) {
        self.with_value(item, |len, stamp, rest| put(output, [len, b"\r\n", stamp, rest, b"\r\n"]));
    }

    /// What a memcached that has `key` answers to a `get`.
    pub fn write_hit(&self, key: &[u8; KEY_BYTES], output: &mut Vec<u8>) {
        let digit = |byte: u8| u32::from((byte & 15) + 9 * (byte >> 6 & 1));
        put(output, [b"VALUE ", key, b" 0 "]);
        self.write_value(key[8..].iter().fold(0, |item, &byte| item << 4 | digit(byte)), output);
        put(output, [b"END\r\n"]);
    }

    /// Takes the reply to `request` off the front of `input`, or nothing if it is incomplete.
    pub fn check<'a>(
        &self,
        request: Request,
        input: &'a [u8],
    ) -> Result<Option<(Reply<'a>, &'a [u8])>> {
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
            ensure!(input.len() < MAX_LINE_BYTES, "a reply's line exceeds {MAX_LINE_BYTES} bytes");
            return Ok(None);
        };
        let (line, rest) = input.split_at(end + 1);
        let [stored, miss, refusal]: [&[u8]; 3] = match self.protocol {
            Protocol::Memcached { .. } => [b"STORED\r\n", b"END\r\n", b"SERVER_ERROR"],
            Protocol::Redis { .. } => [b"+OK\r\n", b"$-1\r\n", b"-"],
        };
        let reply = match request {
            _ if line.starts_with(refusal) => Reply::Refused(line.trim_ascii_end()),
            Request::Set(_) if line == stored => Reply::Stored,
            Request::Get(_) if line == miss => Reply::Miss,
            Request::Get(item) => {
                return Ok(self.check_hit(item, line, rest)?.map(|rest| (Reply::Hit, rest)));
            }
            Request::Wait if confirmations(line) >= Some(self.replicas().into()) => {
                Reply::Replicated
            }
            _ => bail!("unexpected reply to {request:?}: {}", line.escape_ascii()),
        };
        Ok(Some((reply, rest)))
    }

    fn check_hit<'a>(&self, item: u32, line: &[u8], input: &'a [u8]) -> Result<Option<&'a [u8]>> {
        let key = self.key(item);
        self.with_value(item, |len, stamp, filler| {
            let (is_header, after): (_, &[u8]) = match self.protocol {
                Protocol::Memcached { .. } => {
                    (is_made_of(line, [b"VALUE ", &key, b" 0 ", len, b"\r\n"]), b"\r\nEND\r\n")
                }
                Protocol::Redis { .. } => (is_made_of(line, [b"$", len, b"\r\n"]), b"\r\n"),
            };
            let key = key.escape_ascii();
            ensure!(is_header, "unexpected reply for key {key}: {}", line.escape_ascii());
            let parts = input.split_at_checked(stamp.len() + filler.len() + after.len());
            let Some((body, rest)) = parts else { return Ok(None) };
            ensure!(is_made_of(body, [stamp, filler, after]), "wrong value for key {key}");
            Ok(Some(rest))
        })
    }
}

fn confirmations(line: &[u8]) -> Option<u32> {
    str::from_utf8(line).ok()?.strip_prefix(':')?.strip_suffix("\r\n")?.parse().ok()
}

#[inline(always)]
fn put<const N: usize>(output: &mut Vec<u8>, parts: [&[u8]; N]) {
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

#[inline(always)]
fn is_made_of<const N: usize>(bytes: &[u8], parts: [&[u8]; N]) -> bool {
    parts
        .iter()
        .try_fold(bytes, |rest, part| rest.strip_prefix(*part))
        .is_some_and(<[u8]>::is_empty)
}
