//! How a simulated client words its requests and reads the replies, in each of memcached's protocols.

use super::history::{Answer, Item, Verb};

const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Text,
    /// With `touch` and `flush_all` as in text, since it has neither.
    Meta,
    Binary,
}

impl Dialect {
    pub const ALL: [Dialect; 3] = [Dialect::Text, Dialect::Meta, Dialect::Binary];

    /// The nearest to `verb` that it can say. A binary touch is a read, and has no negative times.
    pub fn nearest(self, verb: Verb) -> Verb {
        match (self, verb) {
            (Dialect::Binary, Verb::Touch(..0)) => Verb::Delete,
            (Dialect::Binary, Verb::Touch(exptime)) => Verb::GetAndTouch(exptime),
            (_, verb) => verb,
        }
    }

    pub fn encode(self, key: &str, verb: &Verb) -> Vec<u8> {
        match self {
            Dialect::Text => encode_text(key, verb),
            Dialect::Meta => encode_meta(key, verb),
            Dialect::Binary => encode_binary(key, verb),
        }
    }

    /// The reply to `verb`, if `input` starts with a whole one, and its length.
    pub fn decode(self, input: &[u8], verb: &Verb) -> Option<(Answer, usize)> {
        match self {
            Dialect::Text | Dialect::Meta => decode_text(input),
            Dialect::Binary => decode_binary(input, verb),
        }
    }
}

fn with_block(line: String, value: &[u8]) -> Vec<u8> {
    [line.as_bytes(), b"\r\n", value, b"\r\n"].concat()
}

fn encode_text(key: &str, verb: &Verb) -> Vec<u8> {
    let exptime = verb.exptime();
    let store = |name: &str, flags: u32, value: &[u8], token: &str| {
        with_block(format!("{name} {key} {flags} {exptime} {}{token}", value.len()), value)
    };
    let line = match verb {
        Verb::Set(new) | Verb::SetExpiring(new, _) => {
            return store("set", new.flags, &new.value, "");
        }
        Verb::Add(new) => return store("add", new.flags, &new.value, ""),
        Verb::Swap { token, new, .. } => {
            return store("cas", new.flags, &new.value, &format!(" {token}"));
        }
        Verb::Append(suffix) => return store("append", 0, suffix, ""),
        Verb::Get => format!("gets {key}\r\n"),
        Verb::GetAndTouch(_) => format!("gats {exptime} {key}\r\n"),
        Verb::Increment => format!("incr {key} 1\r\n"),
        Verb::Delete => format!("delete {key}\r\n"),
        Verb::Touch(_) => format!("touch {key} {exptime}\r\n"),
        Verb::Flush => "flush_all\r\n".into(),
        Verb::DelayedFlush(_) => format!("flush_all {exptime}\r\n"),
    };
    line.into()
}

fn encode_meta(key: &str, verb: &Verb) -> Vec<u8> {
    let exptime = verb.exptime();
    let store = |mode: &str, flags: u32, value: &[u8]| {
        with_block(format!("ms {key} {} F{flags} T{exptime} {mode}", value.len()), value)
    };
    let line = match verb {
        Verb::Set(new) | Verb::SetExpiring(new, _) => return store("MS", new.flags, &new.value),
        Verb::Add(new) => return store("ME", new.flags, &new.value),
        Verb::Swap { token, new, .. } => return store(&format!("C{token}"), new.flags, &new.value),
        Verb::Append(suffix) => return store("MA", 0, suffix),
        Verb::Get => format!("mg {key} v f c\r\n"),
        Verb::GetAndTouch(_) => format!("mg {key} v f c T{exptime}\r\n"),
        Verb::Increment => format!("ma {key} v\r\n"),
        Verb::Delete => format!("md {key}\r\n"),
        Verb::Touch(_) | Verb::Flush | Verb::DelayedFlush(_) => return encode_text(key, verb),
    };
    line.into()
}

fn encode_binary(key: &str, verb: &Verb) -> Vec<u8> {
    let exptime = u32::try_from(verb.exptime()).expect("a binary exptime").to_be_bytes();
    let packet = |opcode: u8, extras: &[u8], key: &str, value: &[u8], token: u64| {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (0x80, opcode, extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        let body_len = (extras.len() + key.len() + value.len()) as u32;
        header[8..12].copy_from_slice(&body_len.to_be_bytes());
        header[16..].copy_from_slice(&token.to_be_bytes());
        [&header, extras, key.as_bytes(), value].concat()
    };
    let store = |opcode, new: &Item, token| {
        packet(opcode, &[new.flags.to_be_bytes(), exptime].concat(), key, &new.value, token)
    };
    match verb {
        Verb::Get => packet(0x00, b"", key, b"", 0),
        Verb::GetAndTouch(_) => packet(0x1d, &exptime, key, b"", 0),
        Verb::Set(new) | Verb::SetExpiring(new, _) => store(0x01, new, 0),
        Verb::Add(new) => store(0x02, new, 0),
        Verb::Swap { token, new, .. } => store(0x01, new, *token),
        Verb::Append(suffix) => packet(0x0e, b"", key, suffix, 0),
        Verb::Increment => {
            // By one, from zero, and not to be created.
            let extras = [&1u64.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat();
            packet(0x05, &extras, key, b"", 0)
        }
        Verb::Delete => packet(0x04, b"", key, b"", 0),
        Verb::Flush | Verb::DelayedFlush(_) => packet(0x08, &exptime, "", b"", 0),
        Verb::Touch(_) => unreachable!("see `Dialect::nearest`"),
    }
}

fn decode_text(input: &[u8]) -> Option<(Answer, usize)> {
    let start = memchr::memmem::find(input, b"\r\n")? + 2;
    let line = str::from_utf8(&input[..start - 2]).expect("a reply line is text");
    // The value that follows the line, and where the reply ends.
    let block = |len: &str, ending: &[u8]| {
        let end = start + len.parse::<usize>().expect(line);
        assert_eq!(input.get(end..end + ending.len())?, ending);
        Some((&input[start..end], end + ending.len()))
    };
    let hit = |flags: &str, token: &str, (value, len): (&[u8], usize)| {
        let item = Item { flags: flags.parse().expect(line), value: value.into() };
        Some((Answer::Hit(item, token.parse().expect(line)), len))
    };
    let answer = match line.split(' ').collect::<Vec<_>>()[..] {
        ["VALUE", _, flags, len, token] => return hit(flags, token, block(len, b"\r\nEND\r\n")?),
        ["VA", len, flags, token] => return hit(&flags[1..], &token[1..], block(len, b"\r\n")?),
        ["VA", len] => {
            let (digits, len) = block(len, b"\r\n")?;
            return Some((Answer::Count(str::from_utf8(digits).unwrap().parse().unwrap()), len));
        }
        ["END" | "NOT_FOUND" | "EN" | "NF"] => Answer::Missing,
        ["STORED" | "DELETED" | "TOUCHED" | "OK" | "HD"] => Answer::Done,
        ["NOT_STORED" | "EXISTS" | "NS" | "EX"] => Answer::Refused,
        ["SERVER_ERROR", ..] => failure(line),
        [number] => Answer::Count(number.parse().expect(line)),
        _ => panic!("an unexpected reply: {line}"),
    };
    Some((answer, start))
}

fn decode_binary(input: &[u8], verb: &Verb) -> Option<(Answer, usize)> {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let header = input.get(..HEADER_BYTES)?;
    assert_eq!(header[0], 0x81, "a reply's magic");
    let len = HEADER_BYTES + number(&header[8..12]) as usize;
    let (extras, value) = input.get(HEADER_BYTES..len)?.split_at(header[4].into());
    let answer = match (number(&header[6..8]), verb) {
        (0, Verb::Get | Verb::GetAndTouch(_)) => {
            let item = Item { flags: number(extras) as u32, value: value.into() };
            Answer::Hit(item, number(&header[16..]))
        }
        (0, Verb::Increment) => Answer::Count(number(value)),
        (0, _) => Answer::Done,
        (1, _) => Answer::Missing,
        (2 | 5, _) => Answer::Refused,
        _ => failure(str::from_utf8(value).expect("a reason is text")),
    };
    Some((answer, len))
}

/// The protocols word their errors nearly alike.
fn failure(reason: &str) -> Answer {
    match reason.to_lowercase() {
        reason if reason.contains("too large") => Answer::TooLarge,
        reason if reason.contains("out of memory") => Answer::OutOfMemory,
        reason if reason.contains("time") => Answer::TimedOut,
        reason if reason.contains("available") => Answer::Error,
        reason => panic!("an unexpected error: {reason}"),
    }
}
