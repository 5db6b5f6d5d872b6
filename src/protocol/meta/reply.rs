//! The reply writer.

use std::io::Write;

use super::Verb;
use crate::protocol::text::{self, Words, number};
use crate::store::{About, Claim, Outcome, footprint_bytes};

/// A request that was parsed without error.
struct Asked<'a> {
    verb: Verb,
    /// As it was sent, so still in base64.
    key: &'a [u8],
    flags: Words<'a>,
}

/// Appends the reply to the command whose line, from the key on, was `args`.
pub fn write(verb: Verb, args: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
    let mut flags = Words::new(args);
    let key = flags.next().unwrap_or_default();
    let asked = Asked { verb, key, flags };
    let mut digits = itoa::Buffer::new();
    let (code, value) = match (verb, *outcome) {
        (_, Outcome::TimedOut) => return out.extend_from_slice(text::TIMED_OUT),
        (Verb::Debug, Outcome::Found { about, .. }) => return asked.describe(&about, out),
        (Verb::Debug, _) => return out.extend_from_slice(b"EN\r\n"),
        (Verb::Get, Outcome::Found { about, value }) => {
            let is_known = asked.token(b'C').and_then(number) == Some(about.cas);
            let is_left_out = value.is_empty() && (is_known || about.len > 0);
            (b"HD", (!is_left_out).then_some(value))
        }
        (_, Outcome::Stored { .. } | Outcome::Done | Outcome::Counter { .. }) | (Verb::Get, _)
            if asked.has(b'q') =>
        {
            return;
        }
        // As in the text protocol, a get from a lost column is a miss.
        (Verb::Get, _) => (b"EN", None),
        (_, Outcome::Counter { value, .. }) => (b"HD", Some(digits.format(value).as_bytes())),
        (_, Outcome::Stored { .. } | Outcome::Done) => (b"HD", None),
        (_, Outcome::Miss) => (b"NF", None),
        (_, Outcome::NotStored) => (b"NS", None),
        (_, Outcome::Exists) => (b"EX", None),
        (Verb::Set, _) => return text::Reply::Store.write(b"", outcome, out),
        _ => return text::Reply::Counter.write(b"", outcome, out),
    };
    let value = value.filter(|_| asked.has(b'v'));
    match value {
        Some(value) => {
            // Room for the flags too, so that a large value is not moved for their sake.
            out.reserve(args.len() + value.len() + 128);
            out.extend_from_slice(b"VA ");
            text::write_number(value.len() as u64, out);
        }
        None => out.extend_from_slice(code),
    }
    asked.flags.clone().for_each(|word| asked.answer(word, outcome, out));
    if let Outcome::Found { about, .. } = outcome {
        out.extend_from_slice(standing(about));
    }
    out.extend_from_slice(b"\r\n");
    if let Some(value) = value {
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }
}

impl Asked<'_> {
    fn token(&self, letter: u8) -> Option<&[u8]> {
        self.flags.clone().find_map(|word| word.strip_prefix(&[letter]))
    }

    fn has(&self, letter: u8) -> bool {
        self.token(letter).is_some()
    }

    /// Appends what one flag asks for, if the outcome has it.
    fn answer(&self, word: &[u8], outcome: &Outcome<'_>, out: &mut Vec<u8>) {
        let figure = match (word[0], *outcome) {
            (b'O', _) => return [b" ", word].iter().for_each(|part| out.extend_from_slice(part)),
            (b'k', _) => {
                let mark: &[u8] = if self.has(b'b') { b" b" } else { b"" };
                return [b" k", self.key, mark].iter().for_each(|part| out.extend_from_slice(part));
            }
            (
                b'c',
                Outcome::Found { about: About { cas, .. }, .. }
                | Outcome::Stored { cas, .. }
                | Outcome::Counter { cas, .. },
            ) => cas,
            (b'c', _) if self.verb == Verb::Set => 0,
            (
                b's',
                Outcome::Found { about: About { len, .. }, .. } | Outcome::Stored { len, .. },
            ) => len.into(),
            (
                b't',
                Outcome::Found { about: About { ttl_secs, .. }, .. }
                | Outcome::Counter { ttl_secs, .. },
            ) => match ttl_secs {
                Some(secs) => secs.into(),
                None => return out.extend_from_slice(b" t-1"),
            },
            (b'f', Outcome::Found { about, .. }) => about.flags.into(),
            (b'h', Outcome::Found { about, .. }) => about.was_fetched.into(),
            (b'l', Outcome::Found { about, .. }) => about.age_secs.into(),
            _ => return,
        };
        out.extend_from_slice(&[b' ', word[0]]);
        text::write_number(figure, out);
    }

    fn describe(&self, about: &About, out: &mut Vec<u8>) {
        let key_len = match self.flags.clone().next() {
            Some(b"b") => self.key.iter().filter(|&&byte| byte != b'=').count() * 3 / 4,
            _ => self.key.len(),
        };
        out.extend_from_slice(b"ME ");
        out.extend_from_slice(self.key);
        write!(
            out,
            " exp={} la={} cas={} fetch={} cls=1 size={}\r\n",
            about.ttl_secs.map_or(-1, i64::from),
            about.age_secs,
            about.cas,
            if about.was_fetched { "yes" } else { "no" },
            footprint_bytes(key_len, about.len),
        )
        .expect("writing to a Vec cannot fail");
    }
}

fn standing(about: &About) -> &'static [u8] {
    match (about.claim, about.is_stale) {
        (Claim::Nobody, false) => b"",
        (Claim::Nobody, true) => b" X",
        (Claim::Caller, false) => b" W",
        (Claim::Caller, true) => b" X W",
        (Claim::Another, false) => b" Z",
        (Claim::Another, true) => b" Z X",
    }
}
