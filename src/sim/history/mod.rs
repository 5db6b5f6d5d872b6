//! What clients saw, and whether one order of it explains each key: linearizability.
//!
//! A cache may forget, but not at will. Each miss of an item that was written, and each error, needs
//! a deadline, a flush or an [`Excuse`] that concerns its key at that time.

mod model;
mod search;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use self::model::Model;

/// Every value is written once, so a value names a version.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub flags: u32,
    pub value: Arc<[u8]>,
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.flags, self.value.len()).hash(hasher);
    }
}

impl std::fmt::Debug for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let start = self.value[..self.value.len().min(12)].escape_ascii();
        write!(f, "#{} {start} ({} bytes)", self.flags, self.value.len())
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub key: usize,
    pub verb: Verb,
}

/// Each `i64` is an exptime, as the client sends it.
#[derive(Clone, Debug)]
pub enum Verb {
    Get,
    GetAndTouch(i64),
    Set(Item),
    SetExpiring(Item, i64),
    Add(Item),
    /// `cas`, with the token that came with `old`.
    Swap {
        old: Item,
        token: u64,
        new: Item,
    },
    Append(Vec<u8>),
    Increment,
    Delete,
    Touch(i64),
    /// Acts on every key, like the next.
    Flush,
    DelayedFlush(i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Hit(Item, u64),
    Missing,
    Done,
    Refused,
    Count(u64),
    /// The value is over the limit. As in memcached, a `set` then deletes the old one.
    TooLarge,
    /// The write has had no effect, except that a `set` has deleted the old value.
    OutOfMemory,
    /// No node is available. After this and the next, a write may or may not take effect.
    Error,
    TimedOut,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub client: usize,
    pub request: Request,
    pub answer: Option<Answer>,
    /// When the client first sent it, and when the answer reached the client.
    pub sent_us: u64,
    pub answered_us: Option<u64>,
    /// When the deadline or the delay that it sets runs out.
    pub expiry: Span,
    invoked: u64,
    /// `u64::MAX` if it may have taken effect at any later time, or never.
    returned: u64,
}

/// A stretch of time, with both its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    pub from_us: u64,
    pub until_us: u64,
}

impl Span {
    pub const ALWAYS: Span = Span { from_us: 0, until_us: u64::MAX };
    pub const NEVER: Span = Span { from_us: u64::MAX, until_us: u64::MAX };

    pub const fn at(at_us: u64) -> Span {
        Span { from_us: at_us, until_us: at_us }
    }

    pub fn since(from_us: u64) -> Span {
        Span { from_us, until_us: u64::MAX }
    }

    fn overlaps(self, other: Span) -> bool {
        self.from_us <= other.until_us && other.from_us <= self.until_us
    }
}

/// Something that really happened to some keys, and that explains what would otherwise be wrong.
#[derive(Clone, Debug)]
pub struct Excuse {
    pub keys: Vec<usize>,
    pub span: Span,
    pub cause: Cause,
}

/// "An item" is one whose write was sent by the end of the span. It is affected from the start on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// An item with these flags and this length may be gone.
    Evicted { flags: u32, len: usize },
    /// Under `-M` the column had no room, so a write of the key at that time may be out of memory.
    Full,
    /// The column was given up, so any item may be gone.
    Lost,
    /// During the span, a read may miss whatever the key holds, and a write may get an error.
    Unavailable,
    /// A snapshot brought this back, so it may take the place of an item or of a deletion.
    Restored(Item),
}

/// Which excuses count. Each promise accepts those of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// None.
    Everything,
    /// The cache is full: it may evict, or with `-M` refuse.
    Evicting,
    /// More than m failures: columns may be lost and unavailable.
    NothingStale,
    /// More than m failures, with snapshots: older values may return.
    NothingInvented,
}

impl Promise {
    fn accepts(self, cause: &Cause) -> bool {
        self >= match cause {
            Cause::Evicted { .. } | Cause::Full => Promise::Evicting,
            Cause::Lost | Cause::Unavailable => Promise::NothingStale,
            Cause::Restored(_) => Promise::NothingInvented,
        }
    }
}

/// The cache's settings, as far as they allow it to refuse a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub max_value_bytes: Option<usize>,
    /// A request may time out if it has waited this long, or follows one that has.
    pub timeout_us: Option<u64>,
}

#[derive(Default)]
pub struct History {
    pub operations: Vec<Operation>,
    pub excuses: Vec<Excuse>,
    pub limits: Limits,
    /// By key.
    doubts: BTreeMap<usize, usize>,
    /// Orders the events of one microsecond too.
    clock: u64,
}

impl History {
    pub fn invoke(&mut self, client: usize, request: Request, now_us: u64) -> usize {
        self.clock += 1;
        *self.doubts.entry(request.key).or_default() +=
            usize::from(!matches!(request.verb, Verb::Get));
        let is_past = request.verb.exptime() < 0;
        self.operations.push(Operation {
            client,
            request,
            answer: None,
            sent_us: now_us,
            answered_us: None,
            expiry: if is_past { Span::at(0) } else { Span::NEVER },
            invoked: self.clock,
            returned: u64::MAX,
        });
        self.operations.len() - 1
    }

    pub fn answer(&mut self, number: usize, answer: Answer, now_us: u64) {
        self.clock += 1;
        let operation = &mut self.operations[number];
        if !matches!(answer, Answer::Error | Answer::TimedOut) {
            operation.returned = self.clock;
            let Request { key, verb } = &operation.request;
            *self.doubts.entry(*key).or_default() -= usize::from(!matches!(verb, Verb::Get));
        }
        (operation.answer, operation.answered_us) = (Some(answer), Some(now_us));
    }

    /// How many writes of `key` have an unknown outcome so far.
    pub fn doubts(&self, key: usize) -> usize {
        self.doubts.get(&key).copied().unwrap_or(0)
    }

    /// The keys that were asked for.
    pub fn keys(&self) -> impl Iterator<Item = usize> {
        self.doubts.keys().copied()
    }

    pub fn check(&self, promise: Promise) -> Result<(), String> {
        let excuses: Vec<_> = self.excuses.iter().filter(|it| promise.accepts(&it.cause)).collect();
        if let Some(failed) = self.operations.iter().find(|op| !self.may_fail(op, &excuses)) {
            return Err(format!("a client saw an error that nothing explains: {failed:?}"));
        }
        for key in self.keys() {
            let concerns = |op: &&Operation| op.request.key == key || op.request.verb.is_flush();
            let operations: Vec<_> = self.operations.iter().filter(concerns).collect();
            let excuses: Vec<_> =
                excuses.iter().copied().filter(|it| it.keys.contains(&key)).collect();
            check_tokens(&operations)?;
            check_restores(&operations, &excuses)?;
            let model = Model::new(&operations, &excuses, self.limits);
            search::linearize(&operations, &model).map_err(|near| {
                format!("key {key} is not linearizable, near:\n{near}\nwith {excuses:?}")
            })?;
        }
        Ok(())
    }

    /// Whether the answer is no error, or one that has a reason.
    fn may_fail(&self, operation: &Operation, excuses: &[&Excuse]) -> bool {
        let Request { key, verb } = &operation.request;
        let is_excused = |cause| {
            excuses.iter().any(|excuse| {
                excuse.cause == cause
                    && excuse.span.overlaps(operation.wait())
                    && (verb.is_flush() || excuse.keys.contains(key))
            })
        };
        match operation.answer {
            Some(Answer::Error) => is_excused(Cause::Unavailable),
            Some(Answer::OutOfMemory) => is_excused(Cause::Full),
            Some(Answer::TimedOut) => self.limits.timeout_us.is_some_and(|timeout_us| {
                self.operations.iter().map(Operation::wait).any(|wait| {
                    wait.from_us + timeout_us <= wait.until_us.min(operation.wait().until_us)
                })
            }),
            _ => true,
        }
    }
}

/// One version has one CAS token wherever it is read, and no token serves two.
fn check_tokens(operations: &[&Operation]) -> Result<(), String> {
    let (mut tokens, mut items) = (BTreeMap::new(), BTreeMap::new());
    for operation in operations {
        if let Some(Answer::Hit(item, token)) = &operation.answer
            && (*tokens.entry(item).or_insert(token) != token
                || *items.entry(token).or_insert(item) != item)
        {
            return Err(format!("a CAS token changed or was reused: {operation:?}"));
        }
    }
    Ok(())
}

/// A snapshot holds only versions that a client wrote to that key.
fn check_restores(operations: &[&Operation], excuses: &[&Excuse]) -> Result<(), String> {
    let written: BTreeSet<_> =
        operations.iter().filter_map(|op| Some(op.request.verb.item()?.flags)).collect();
    let is_invented = |excuse: &&&Excuse| match &excuse.cause {
        Cause::Restored(item) => !written.contains(&item.flags),
        _ => false,
    };
    excuses.iter().find(is_invented).map_or(Ok(()), |it| Err(format!("nobody wrote {it:?}")))
}

impl Verb {
    /// The item that it would store.
    pub fn item(&self) -> Option<&Item> {
        match self {
            Verb::Set(new) | Verb::SetExpiring(new, _) | Verb::Add(new) => Some(new),
            Verb::Swap { new, .. } => Some(new),
            _ => None,
        }
    }

    /// Zero if it has none.
    pub fn exptime(&self) -> i64 {
        match *self {
            Verb::GetAndTouch(exptime) | Verb::SetExpiring(_, exptime) => exptime,
            Verb::Touch(exptime) | Verb::DelayedFlush(exptime) => exptime,
            _ => 0,
        }
    }

    pub fn is_flush(&self) -> bool {
        matches!(self, Verb::Flush | Verb::DelayedFlush(_))
    }

    fn is_set(&self) -> bool {
        matches!(self, Verb::Set(_) | Verb::SetExpiring(..))
    }

    fn is_read(&self) -> bool {
        matches!(self, Verb::Get | Verb::GetAndTouch(_))
    }
}

impl Operation {
    /// When it may have taken effect.
    pub fn span(&self) -> Span {
        if self.is_certain() { self.wait() } else { Span::since(self.sent_us) }
    }

    /// When its client waited.
    fn wait(&self) -> Span {
        Span { from_us: self.sent_us, until_us: self.answered_us.unwrap_or(u64::MAX) }
    }

    fn is_certain(&self) -> bool {
        self.returned != u64::MAX
    }

    /// One connection's pipelined commands on a key keep their order, reads among reads excepted.
    fn precedes(&self, later: &Operation) -> bool {
        let is_pipelined = self.client == later.client && self.invoked < later.invoked;
        let are_reads = self.request.verb.is_read() && later.request.verb.is_read();
        self.returned < later.invoked || (is_pipelined && self.is_certain() && !are_reads)
    }
}
