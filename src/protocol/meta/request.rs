//! From a meta command's line to the command for the cache.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::flags::Flags;
use crate::protocol::text::{MAX_DECLARED_BYTES, Refusal, Words, number};
use crate::store::{Action, Bid, Cas, Command, Count, Fetch, Invalidate, MAX_KEY_BYTES, Mode};

/// Where a base64 key is decoded to.
pub type KeyBuffer = [u8; MAX_KEY_BYTES];

/// The meta commands that take a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

/// The length of the value that follows an `ms` line. `args` is the line from the key on.
pub fn value_len(args: &[u8]) -> Result<u32, Refusal> {
    let mut words = Words::new(args);
    take_key(&mut words, Verb::Set)?;
    words.next().and_then(number).filter(|&len| len <= MAX_DECLARED_BYTES).ok_or(Refusal::BadFormat)
}

/// Parses a line from the key on. The value of an `ms` is left empty.
pub fn parse<'a>(
    verb: Verb,
    args: &'a [u8],
    buffer: &'a mut KeyBuffer,
) -> Result<Command<'a>, Refusal> {
    let mut words = Words::new(args);
    let key = take_key(&mut words, verb)?;
    if verb == Verb::Debug {
        let is_base64 = words.next() == Some(b"b");
        let key = if is_base64 { decode(key, buffer).or(Err(Refusal::BadFormat))? } else { key };
        return Ok(Command {
            key,
            action: Action::Fetch(Fetch { is_peek: true, ..Fetch::default() }),
        });
    }
    if verb == Verb::Set {
        words.next();
    }
    let vague =
        |refusal| if matches!(verb, Verb::Get | Verb::Set) { refusal } else { Refusal::BadFlags };
    let flags = Flags::parse(words).map_err(vague)?;
    let key = if flags.has(b'b') { decode(key, buffer).map_err(vague)? } else { key };
    let action = match verb {
        Verb::Set => store(&flags)?,
        Verb::Delete => delete(&flags),
        Verb::Arithmetic => count(&flags)?,
        Verb::Get | Verb::Debug => fetch(&flags),
    };
    if flags.has_long_opaque { Err(Refusal::LongOpaque) } else { Ok(Command { key, action }) }
}

fn take_key<'a>(words: &mut Words<'a>, verb: Verb) -> Result<&'a [u8], Refusal> {
    match words.next() {
        Some(key) if key.len() <= MAX_KEY_BYTES => Ok(key),
        None if verb != Verb::Debug => Err(Refusal::Unknown),
        _ => Err(Refusal::BadFormat),
    }
}

fn decode<'a>(key: &[u8], buffer: &'a mut KeyBuffer) -> Result<&'a [u8], Refusal> {
    let len = STANDARD.decode_slice(key, buffer).ok().filter(|&len| len > 0);
    Ok(&buffer[..len.ok_or(Refusal::BadBase64)?])
}

fn fetch(flags: &Flags) -> Action<'static> {
    Action::Fetch(Fetch {
        max_len: flags.has(b'v').then_some(u32::MAX),
        known_cas: flags.expected_cas,
        is_peek: flags.has(b'u'),
        touch: flags.touch,
        reports_old_ttl: flags.precedes_touch(b't'),
        bid: Some(Bid {
            vivify: flags.vivify_exptime(),
            chosen_cas: flags.chosen_cas,
            recache: flags.recache,
            is_after_touch: !flags.precedes_touch(b'R'),
        }),
    })
}

fn store(flags: &Flags) -> Result<Action<'static>, Refusal> {
    let (given, creates) = (flags.expected_cas, flags.vivify.is_some());
    let nonzero = given.filter(|&cas| cas != 0);
    let (mode, expected) = match flags.mode.unwrap_or(b'S') {
        b'S' | b'R' if given.is_some() && flags.has(b'I') => (Mode::SetOrStale, given),
        b'R' if given.is_none() => (Mode::Replace, None),
        b'S' | b'R' => (Mode::Set, given),
        b'E' => (Mode::Add, None),
        b'A' => (if creates { Mode::AppendOrAdd } else { Mode::Append }, nonzero),
        b'P' => (if creates { Mode::PrependOrAdd } else { Mode::Prepend }, nonzero),
        _ => return Err(Refusal::BadStoreMode),
    };
    let exptime = match mode {
        Mode::AppendOrAdd | Mode::PrependOrAdd => flags.vivify,
        _ => flags.touch,
    };
    let cas = Cas { expected, chosen: flags.chosen_cas };
    Ok(Action::Store {
        mode,
        cas,
        flags: flags.client_flags,
        exptime: exptime.unwrap_or(0),
        value: b"",
    })
}

fn delete(flags: &Flags) -> Action<'static> {
    let (makes_stale, empties) = (flags.has(b'I'), flags.has(b'x'));
    if !makes_stale && !empties {
        return Action::Delete { cas: flags.expected_cas };
    }
    Action::Invalidate(Invalidate {
        cas: Cas { expected: flags.expected_cas, chosen: flags.chosen_cas },
        makes_stale,
        empty_with_flags: empties.then_some(flags.client_flags),
        // An emptied item is a new one, so it does not keep its deadline.
        touch: flags.touch.or(empties.then_some(0)),
    })
}

fn count(flags: &Flags) -> Result<Action<'static>, Refusal> {
    let is_down = match flags.mode {
        None | Some(b'I' | b'+') => false,
        Some(b'D' | b'-') => true,
        Some(_) => return Err(Refusal::BadCountMode),
    };
    Ok(Action::Count(Count {
        is_down,
        by: flags.delta.unwrap_or(1),
        cas: Cas { expected: flags.expected_cas.filter(|&cas| cas != 0), chosen: flags.chosen_cas },
        vivify: flags.vivify_exptime(),
        initial: flags.initial,
        touch: flags.touch,
        reports_old_ttl: flags.precedes_touch(b't'),
    }))
}
