//! The bytes of requests, and of the replies that they must get.

use anyhow::{Result, anyhow, ensure};

const KEY_BYTES: usize = 16;
const MAX_LINE_BYTES: usize = 1024;
/// How many different stretches of filler the values use.
const FILLER_OFFSETS: usize = 4096;
const AFTER_VALUE: &[u8] = b"\r\nEND\r\n";

/// A request for the item with this number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Get(u32),
    Set(u32),
}

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    Hit,
    Miss,
    Stored,
    /// A `SERVER_ERROR` line.
    Refused(&'a [u8]),
}

/// The items of one value size.
///
/// A key is the size and the item's number in hex, so runs with other sizes never meet. A value
/// follows from the number: a stamp unique to the item, then a stretch of fixed random filler.
/// Making or checking one thus costs a copy or a comparison.
pub struct Items {
    value_bytes: usize,
    /// `value_bytes` in decimal, with the line's end.
    len_field: Vec<u8>,
    filler: Vec<u8>,
}

impl Items {
    pub fn new(value_bytes: usize) -> Self {
        let mut filler = vec![0; value_bytes + FILLER_OFFSETS];
        fastrand::Rng::with_seed(0).fill(&mut filler);
        Self { value_bytes, len_field: format!("{value_bytes}\r\n").into_bytes(), filler }
    }

    pub fn max_reply_bytes(&self) -> usize {
        MAX_LINE_BYTES + self.value_bytes + AFTER_VALUE.len()
    }

    fn key(&self, item: u32) -> [u8; KEY_BYTES] {
        let number = (self.value_bytes as u64) << 32 | u64::from(item);
        std::array::from_fn(|digit| b"0123456789abcdef"[(number >> (60 - 4 * digit)) as usize & 15])
    }

    fn value<'a>(&'a self, stamp: &'a [u8; 4]) -> [&'a [u8]; 2] {
        let offset = u32::from_le_bytes(*stamp) as usize % FILLER_OFFSETS;
        let stamp = &stamp[..stamp.len().min(self.value_bytes)];
        [stamp, &self.filler[offset..][..self.value_bytes - stamp.len()]]
    }

    pub fn write(&self, request: Request, output: &mut Vec<u8>) {
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| output.extend(*part));
        match request {
            Request::Get(item) => put(&[b"get ", &self.key(item), b"\r\n"]),
            Request::Set(item) => {
                put(&[b"set ", &self.key(item), b" 0 0 ", &self.len_field]);
                put(&self.value(&item.to_le_bytes()));
                put(&[b"\r\n"]);
            }
        }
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
        let reply = match (request, line) {
            (Request::Set(_), b"STORED\r\n") => Reply::Stored,
            (Request::Get(_), b"END\r\n") => Reply::Miss,
            (Request::Get(item), _)
                if is_made_of(line, &[b"VALUE ", &self.key(item), b" 0 ", &self.len_field]) =>
            {
                return Ok(self.check_value(item, rest)?.map(|rest| (Reply::Hit, rest)));
            }
            _ if line.starts_with(b"SERVER_ERROR") => Reply::Refused(line.trim_ascii_end()),
            (Request::Get(item) | Request::Set(item), _) => {
                let (key, line) = (self.key(item), line.escape_ascii());
                return Err(anyhow!("unexpected reply for key {}: {line}", key.escape_ascii()));
            }
        };
        Ok(Some((reply, rest)))
    }

    fn check_value<'a>(&self, item: u32, input: &'a [u8]) -> Result<Option<&'a [u8]>> {
        let Some((body, rest)) = input.split_at_checked(self.value_bytes + AFTER_VALUE.len())
        else {
            return Ok(None);
        };
        let stamp = item.to_le_bytes();
        let [stamp, filler] = self.value(&stamp);
        let is_right = is_made_of(body, &[stamp, filler, AFTER_VALUE]);
        ensure!(is_right, "wrong value for key {}", self.key(item).escape_ascii());
        Ok(Some(rest))
    }
}

fn is_made_of(bytes: &[u8], parts: &[&[u8]]) -> bool {
    parts
        .iter()
        .try_fold(bytes, |rest, part| rest.strip_prefix(*part))
        .is_some_and(<[u8]>::is_empty)
}
