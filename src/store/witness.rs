//! Tells the simulator's checker which items a store evicts, refuses or restores. Only tests have it.

use std::cell::RefCell;

use super::{Item, Record};

pub enum Event {
    Evicted { key: Vec<u8>, flags: u32, len: usize },
    Refused { key: Vec<u8> },
    Restored { key: Vec<u8>, flags: u32, value: Vec<u8> },
}

thread_local! {
    /// `None` unless somebody takes them.
    static EVENTS: RefCell<Option<Vec<Event>>> = const { RefCell::new(None) };
}

pub(super) fn evicted(Item { key, flags, value, .. }: Item<'_>) {
    note(|| Event::Evicted { key: key.into(), flags, len: value.len() });
}

pub(super) fn refused(key: &[u8]) {
    note(|| Event::Refused { key: key.into() });
}

pub(super) fn restored(&Record { key, flags, value, .. }: &Record<'_>) {
    note(|| Event::Restored { key: key.into(), flags, value: value.into() });
}

fn note(event: impl FnOnce() -> Event) {
    EVENTS.with_borrow_mut(|events| events.as_mut().map(|events| events.push(event())));
}

/// What has happened on this thread since the last call. Nothing is noted before the first.
pub fn take() -> Vec<Event> {
    EVENTS.replace(Some(Vec::new())).unwrap_or_default()
}
