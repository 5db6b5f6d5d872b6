//! The request parser. It keeps no state and copies nothing.

use std::ops::RangeInclusive;

use super::words::{Words, number};
use super::{MAX_LINE_BYTES, Refusal};
use crate::protocol::Topic;
use crate::protocol::meta::Verb;
use crate::store::{Action, Cas, Command, Count, MAX_KEY_BYTES, Mode};

/// A longer declared length is malformed rather than too large, so its block is not skipped.
pub const MAX_DECLARED_BYTES: u32 = i32::MAX as u32 - 2;

/// What the front of the input holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed<'a> {
    /// A request of `len` bytes. `noreply` hides its errors too.
    Request { request: Request<'a>, noreply: bool, len: usize },
    /// Part of a line. Parse again at a newline, or once the input is `limit` bytes long.
    PartialLine { limit: usize },
    /// Part of a request of `len` bytes.
    PartialBlock { len: usize },
    /// A line passed its limit.
    LineTooLong,
}

/// One request.
#[derive(Debug, PartialEq, Eq)]
pub enum Request<'a> {
    /// `get`, `gets`, `gat` or `gats`. `keys` are valid, separated by spaces, and begin `keys_at`
    /// bytes into the request.
    Retrieve {
        keys: &'a [u8],
        keys_at: usize,
        touch: Option<i64>,
        with_cas: bool,
    },
    /// Any command that changes items.
    Write(Command<'a>),
    /// The line of a store whose value is over the limit. A block of `block_len` bytes follows.
    TooLarge {
        key: &'a [u8],
        is_set: bool,
        block_len: usize,
    },
    /// A meta command's line, from the key on. Its length leaves out the data block of an `ms`.
    Meta(Verb, &'a [u8]),
    /// `mn`
    Noop,
    Stats(Topic),
    /// `lru_crawler metadump`
    Dump,
    /// `config get cluster`
    Config,
    Version,
    Verbosity,
    /// `quit`, or an HTTP request: a web page must not be able to smuggle commands in its body.
    Quit,
    Shutdown,
    Refused(Refusal),
}

/// Parses the first request of `input`. How the input was cut into pieces never changes the result.
pub fn parse(input: &[u8], max_value_bytes: u32, max_retrieval_bytes: usize) -> Parsed<'_> {
    let (line, len) = match first_line(input, max_retrieval_bytes) {
        Ok(found) => found,
        Err(limit) if input.len() < limit => return Parsed::PartialLine { limit },
        Err(_) => return Parsed::LineTooLong,
    };
    let mut words = Words::new(line);
    let name = words.next().unwrap_or_default();
    let store = |words, mode, with_cas| {
        let args = Args::new(words, if with_cas { 5..=6 } else { 4..=5 });
        let noreply = args.as_ref().is_some_and(Args::noreply);
        match args.ok_or(Refusal::Unknown).and_then(|args| Header::parse(&args, mode, with_cas)) {
            Ok(header) => header.with_block(input, len, noreply, max_value_bytes),
            Err(refusal) => Parsed::Request { request: Request::Refused(refusal), noreply, len },
        }
    };
    let meta = |verb| (Ok(Request::Meta(verb, words.rest())), false);
    let (request, noreply) = match name {
        b"get" => (retrieve(line, words, false, false), false),
        b"gets" => (retrieve(line, words, false, true), false),
        b"gat" => (retrieve(line, words, true, false), false),
        b"gats" => (retrieve(line, words, true, true), false),
        b"set" => return store(words, Mode::Set, false),
        b"add" => return store(words, Mode::Add, false),
        b"replace" => return store(words, Mode::Replace, false),
        b"append" => return store(words, Mode::Append, false),
        b"prepend" => return store(words, Mode::Prepend, false),
        b"cas" => return store(words, Mode::Set, true),
        b"delete" => with_args(words, 1..=3, delete),
        b"incr" => with_args(words, 2..=3, |args| count(args, false)),
        b"decr" => with_args(words, 2..=3, |args| count(args, true)),
        b"touch" => with_args(words, 2..=3, touch),
        b"flush_all" => with_args(words, 0..=2, flush_all),
        b"verbosity" => with_args(words, 1..=2, verbosity),
        b"mg" => meta(Verb::Get),
        b"ms" => meta(Verb::Set),
        b"md" => meta(Verb::Delete),
        b"ma" => meta(Verb::Arithmetic),
        b"me" => meta(Verb::Debug),
        b"mn" => (Ok(Request::Noop), false),
        b"stats" => (stats(words), false),
        b"lru_crawler" => with_args(words, 2..=2, lru_crawler),
        b"config" => with_args(words, 2..=2, config),
        b"version" => (Ok(Request::Version), false),
        b"shutdown" => (Ok(Request::Shutdown), false),
        b"quit" => (Ok(Request::Quit), false),
        _ if words.last().unwrap_or(name).starts_with(b"HTTP/") => (Ok(Request::Quit), false),
        _ => (Err(Refusal::Unknown), false),
    };
    // In `delete noreply` the word is the key.
    let noreply = noreply && !(name == b"delete" && Words::new(line).count() == 2);
    Parsed::Request { request: request.unwrap_or_else(Request::Refused), noreply, len }
}

/// The first line's text and its length on the wire, or the limit within which it has not ended.
fn first_line(input: &[u8], max_retrieval_bytes: usize) -> Result<(&[u8], usize), usize> {
    let newline_within = |limit: usize| memchr::memchr(b'\n', &input[..limit.min(input.len())]);
    let newline = match newline_within(MAX_LINE_BYTES) {
        Some(newline) => newline,
        None if input.get(..MAX_LINE_BYTES).is_some_and(is_retrieval) => {
            newline_within(max_retrieval_bytes).ok_or(max_retrieval_bytes)?
        }
        None => return Err(MAX_LINE_BYTES),
    };
    let line = &input[..newline];
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    // memcached reads the line as a C string.
    let line = memchr::memchr(0, line).map_or(line, |nul| &line[..nul]);
    Ok((line, newline + 1))
}

fn is_retrieval(line: &[u8]) -> bool {
    matches!(Words::new(line).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

type Verdict<'a> = Result<Request<'a>, Refusal>;

/// The words after a command's name.
struct Args<'a> {
    words: [&'a [u8]; 6],
    len: usize,
}

impl<'a> Args<'a> {
    fn new(words: Words<'a>, allowed: RangeInclusive<usize>) -> Option<Self> {
        let mut args = Self { words: [b""; 6], len: 0 };
        for word in words {
            *args.words.get_mut(args.len)? = word;
            args.len += 1;
        }
        allowed.contains(&args.len).then_some(args)
    }

    fn all(&self) -> &[&'a [u8]] {
        &self.words[..self.len]
    }

    fn noreply(&self) -> bool {
        matches!(self.all(), [.., b"noreply"])
    }

    fn key(&self) -> Result<&'a [u8], Refusal> {
        Some(self.words[0]).filter(|key| key.len() <= MAX_KEY_BYTES).ok_or(Refusal::BadFormat)
    }

    fn number<T: TryFrom<i128>>(&self, index: usize, or: Refusal) -> Result<T, Refusal> {
        number(self.words[index]).ok_or(or)
    }
}

/// Parses a one-line command, and says whether it ends in `noreply`.
fn with_args<'a>(
    words: Words<'a>,
    allowed: RangeInclusive<usize>,
    parse: impl FnOnce(&Args<'a>) -> Verdict<'a>,
) -> (Verdict<'a>, bool) {
    match Args::new(words, allowed) {
        Some(args) => (parse(&args), args.noreply()),
        None => (Err(Refusal::Unknown), false),
    }
}

fn retrieve<'a>(line: &[u8], mut words: Words<'a>, touches: bool, with_cas: bool) -> Verdict<'a> {
    if words.rest().is_empty() {
        return Err(Refusal::Unknown);
    }
    let touch = match touches {
        true => Some(words.next().and_then(number).ok_or(Refusal::BadExptime)?),
        false => None,
    };
    let keys = words.rest();
    if keys.len() > MAX_KEY_BYTES && words.any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Refusal::BadFormat);
    }
    Ok(Request::Retrieve { keys, keys_at: line.len() - keys.len(), touch, with_cas })
}

fn delete<'a>(args: &Args<'a>) -> Verdict<'a> {
    match args.all() {
        [_] | [_, b"0" | b"noreply"] | [_, b"0", b"noreply"] => {
            Ok(Request::Write(Command { key: args.key()?, action: Action::Delete { cas: None } }))
        }
        _ => Err(Refusal::BadDelete),
    }
}

fn count<'a>(args: &Args<'a>, is_down: bool) -> Verdict<'a> {
    let key = args.key()?;
    let count = Count { is_down, by: args.number(1, Refusal::BadDelta)?, ..Count::default() };
    Ok(Request::Write(Command { key, action: Action::Count(count) }))
}

fn touch<'a>(args: &Args<'a>) -> Verdict<'a> {
    let key = args.key()?;
    let exptime = args.number(1, Refusal::BadExptime)?;
    Ok(Request::Write(Command { key, action: Action::Touch { exptime } }))
}

fn flush_all<'a>(args: &Args<'a>) -> Verdict<'a> {
    let exptime = match args.all() {
        [] | [b"noreply"] => 0,
        _ => args.number(0, Refusal::BadExptime)?,
    };
    Ok(Request::Write(Command { key: b"", action: Action::Flush { exptime } }))
}

fn verbosity<'a>(args: &Args<'a>) -> Verdict<'a> {
    args.number::<u32>(0, Refusal::BadFormat).map(|_| Request::Verbosity)
}

fn stats<'a>(mut words: Words<'_>) -> Verdict<'a> {
    Topic::named(words.next().unwrap_or_default()).map(Request::Stats).ok_or(Refusal::Unknown)
}

/// All items count as one slab class, number 1.
fn lru_crawler<'a>(args: &Args<'a>) -> Verdict<'a> {
    match args.all() {
        [b"metadump", b"all" | b"hash" | b"1"] => Ok(Request::Dump),
        [b"metadump", _] => Err(Refusal::BadClass),
        _ => Err(Refusal::Unknown),
    }
}

fn config<'a>(args: &Args<'a>) -> Verdict<'a> {
    matches!(args.all(), [b"get", b"cluster"]).then_some(Request::Config).ok_or(Refusal::Unknown)
}

/// The line of a storage command.
struct Header<'a> {
    key: &'a [u8],
    mode: Mode,
    cas: Option<u64>,
    flags: u32,
    exptime: i64,
    value_len: u32,
}

impl<'a> Header<'a> {
    fn parse(args: &Args<'a>, mode: Mode, with_cas: bool) -> Result<Self, Refusal> {
        let bad = Refusal::BadFormat;
        let header = Self {
            key: args.key()?,
            mode,
            flags: args.number(1, bad)?,
            exptime: args.number(2, bad)?,
            value_len: args.number(3, bad)?,
            cas: with_cas.then(|| args.number(4, bad)).transpose()?,
        };
        if header.value_len > MAX_DECLARED_BYTES { Err(bad) } else { Ok(header) }
    }

    /// Joins the header to the data block that follows its `line_len` bytes.
    fn with_block(self, input: &'a [u8], line_len: usize, noreply: bool, max: u32) -> Parsed<'a> {
        let Self { key, mode, cas, flags, exptime, value_len } = self;
        let block_len = value_len as usize + 2;
        if value_len > max {
            let is_set = mode == Mode::Set && cas.is_none();
            let request = Request::TooLarge { key, is_set, block_len };
            return Parsed::Request { request, noreply, len: line_len };
        }
        let len = line_len + block_len;
        let Some(block) = input.get(line_len..len) else {
            return Parsed::PartialBlock { len };
        };
        let request = match block.strip_suffix(b"\r\n") {
            Some(value) => {
                let action =
                    Action::Store { mode, cas: Cas::expecting(cas), flags, exptime, value };
                Request::Write(Command { key, action })
            }
            None => Request::Refused(Refusal::BadChunk),
        };
        Parsed::Request { request, noreply, len }
    }
}
