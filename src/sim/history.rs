//! What clients saw, and whether one order of it explains each key: linearizability.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

/// Every value is written once, so a value names a version.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Item {
    pub flags: u32,
    pub value: Arc<[u8]>,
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

#[derive(Clone, Debug)]
pub enum Verb {
    Get,
    GetAndTouch,
    Set(Item),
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
    /// `touch` with a time in the past.
    Expire,
    /// Acts on every key.
    Flush,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Hit(Item, u64),
    Missing,
    Done,
    Refused,
    Count(u64),
    Error,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub client: usize,
    pub request: Request,
    pub answer: Option<Answer>,
    invoked: u64,
    /// `u64::MAX` if it may have taken effect at any later time, or never.
    returned: u64,
}

/// How much a cache may forget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Everything,
    /// An item may go at any time, but never comes back.
    Evicting,
    /// More than m failures: also, a node may miss or give an error for a column it cannot reach.
    NothingStale,
}

#[derive(Default)]
pub struct History {
    pub operations: Vec<Operation>,
    clock: u64,
}

impl History {
    pub fn invoke(&mut self, client: usize, request: Request) -> usize {
        self.clock += 1;
        self.operations.push(Operation {
            client,
            request,
            answer: None,
            invoked: self.clock,
            returned: u64::MAX,
        });
        self.operations.len() - 1
    }

    pub fn answer(&mut self, number: usize, answer: Answer) {
        self.clock += 1;
        if answer != Answer::Error {
            self.operations[number].returned = self.clock;
        }
        self.operations[number].answer = Some(answer);
    }

    /// How many writes of `key` have an unknown outcome so far.
    pub fn doubts(&self, key: usize) -> usize {
        let on_key = self.operations.iter().filter(|operation| operation.request.key == key);
        on_key.filter(|operation| !operation.is_certain() && !operation.is_read()).count()
    }

    pub fn check(&self, promise: Promise) -> Result<(), String> {
        let failed =
            self.operations.iter().find(|operation| operation.answer == Some(Answer::Error));
        if let Some(operation) = failed.filter(|_| promise != Promise::NothingStale) {
            return Err(format!("a client saw an error: {operation:?}"));
        }
        for key in self.operations.iter().map(|op| op.request.key).collect::<BTreeSet<_>>() {
            let concerns =
                |op: &&Operation| op.request.key == key || matches!(op.request.verb, Verb::Flush);
            let matters = |op: &&Operation| op.is_certain() || !op.is_read();
            let operations: Vec<_> =
                self.operations.iter().filter(concerns).filter(matters).collect();
            check_tokens(&operations)?;
            let mut search =
                Search { operations: &operations, promise, seen: HashSet::new(), deepest: 0 };
            if !search.extend(&mut vec![false; operations.len()], &None) {
                let near = operations.iter().skip(search.deepest.saturating_sub(8)).take(16);
                let near: Vec<_> = near.map(|operation| format!("{operation:?}")).collect();
                return Err(format!("key {key} is not linearizable, near:\n{}", near.join("\n")));
            }
        }
        Ok(())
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

impl Operation {
    fn is_certain(&self) -> bool {
        self.returned != u64::MAX
    }

    fn is_read(&self) -> bool {
        matches!(self.request.verb, Verb::Get | Verb::GetAndTouch)
    }

    /// One connection's pipelined commands on a key keep their order, reads among reads excepted.
    fn precedes(&self, later: &Operation) -> bool {
        let is_pipelined = self.client == later.client && self.invoked < later.invoked;
        self.returned < later.invoked
            || (is_pipelined && self.is_certain() && !(self.is_read() && later.is_read()))
    }

    /// The state after it, if it could have given its answer in `state`.
    fn apply(&self, state: &Option<Item>) -> Option<Option<Item>> {
        let with =
            |item: &Item, value: Vec<u8>| Some(Item { flags: item.flags, value: value.into() });
        let (expected, after) = match (&self.request.verb, state) {
            (Verb::Get | Verb::GetAndTouch, Some(item)) => {
                let is_seen = matches!(&self.answer, Some(Answer::Hit(seen, _)) if seen == item);
                return is_seen.then(|| state.clone());
            }
            (Verb::Set(new), _) | (Verb::Add(new), None) => (Answer::Done, Some(new.clone())),
            (Verb::Swap { old, new, .. }, Some(item)) if old == item => {
                (Answer::Done, Some(new.clone()))
            }
            (Verb::Add(_) | Verb::Swap { .. }, Some(_)) | (Verb::Append(_), None) => {
                (Answer::Refused, state.clone())
            }
            (Verb::Append(suffix), Some(item)) => {
                (Answer::Done, with(item, [&item.value, &suffix[..]].concat()))
            }
            (Verb::Increment, Some(item)) => {
                let count = str::from_utf8(&item.value).ok()?.trim_end().parse::<u64>().ok()? + 1;
                // As in memcached, a counter never gets shorter.
                let text = format!("{count:<width$}", width = item.value.len());
                (Answer::Count(count), with(item, text.into()))
            }
            (Verb::Flush, _) | (Verb::Delete | Verb::Expire, Some(_)) => (Answer::Done, None),
            (_, None) => (Answer::Missing, None),
        };
        (!self.is_certain() || self.answer == Some(expected)).then_some(after)
    }
}

/// Wing and Gong's search, remembering the dead ends.
struct Search<'a> {
    /// In order of invocation.
    operations: &'a [&'a Operation],
    promise: Promise,
    seen: HashSet<(Vec<bool>, Option<Item>)>,
    deepest: usize,
}

impl Search<'_> {
    fn extend(&mut self, done: &mut Vec<bool>, state: &Option<Item>) -> bool {
        let open = || self.operations.iter().enumerate().filter(|&(at, _)| !done[at]);
        let Some((first, _)) = open().find(|(_, op)| op.is_certain()) else { return true };
        self.deepest = self.deepest.max(first);
        if !self.seen.insert((done.clone(), state.clone())) {
            return false;
        }
        let horizon = open().map(|(_, op)| op.returned).min().unwrap_or(u64::MAX);
        let near: Vec<_> = open().take_while(|(_, op)| op.invoked < horizon).collect();
        let mut free: Vec<_> =
            near.iter().filter(|(_, op)| !near.iter().any(|(_, a)| a.precedes(op))).collect();
        free.sort_by_key(|(_, op)| op.returned);
        for &(at, &operation) in free {
            let may_miss = self.promise == Promise::NothingStale && operation.is_read();
            let blind =
                (may_miss && operation.answer == Some(Answer::Missing)).then(|| state.clone());
            let evicted =
                || (self.promise != Promise::Everything).then(|| operation.apply(&None)).flatten();
            let kept = blind.or_else(|| operation.apply(state));
            // An unanswered write that changes nothing may as well never have happened.
            let kept = kept.filter(|after| operation.is_certain() || after != state);
            done[at] = true;
            if kept.into_iter().chain(evicted()).any(|after| self.extend(done, &after)) {
                return true;
            }
            done[at] = false;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn item(flags: u32) -> Item {
        Item { flags, value: flags.to_string().as_bytes().into() }
    }

    /// Runs the steps one after another, each on a connection of its own. `None`: never answered.
    fn verdicts(steps: Vec<(Verb, Option<Answer>)>) -> [bool; 3] {
        let mut history = History::default();
        for (client, (verb, answer)) in steps.into_iter().enumerate() {
            let number = history.invoke(client, Request { key: 0, verb });
            answer.into_iter().for_each(|answer| history.answer(number, answer));
        }
        [Promise::Everything, Promise::Evicting, Promise::NothingStale]
            .map(|p| history.check(p).is_ok())
    }

    fn set(flags: u32) -> (Verb, Option<Answer>) {
        (Verb::Set(item(flags)), Some(Answer::Done))
    }

    fn hit(flags: u32) -> (Verb, Option<Answer>) {
        (Verb::Get, Some(Answer::Hit(item(flags), flags.into())))
    }

    const MISS: (Verb, Option<Answer>) = (Verb::Get, Some(Answer::Missing));

    #[test]
    fn no_promise_allows_an_old_value_a_double_increment_or_a_changed_token() {
        assert_eq!(verdicts(vec![set(1), set(2), hit(1)]), [false; 3]);
        assert_eq!(verdicts(vec![set(1), (Verb::Increment, Some(Answer::Count(3)))]), [false; 3]);
        assert_eq!(
            verdicts(vec![set(1), hit(1), (Verb::Get, Some(Answer::Hit(item(1), 9)))]),
            [false; 3]
        );
    }

    #[test]
    fn a_counter_that_loses_leading_zeroes_is_padded() {
        let counter = |text: &str| Item { flags: 0, value: text.as_bytes().into() };
        let reads_back = |text| {
            verdicts(vec![
                (Verb::Set(counter("0000")), Some(Answer::Done)),
                (Verb::Increment, Some(Answer::Count(1))),
                (Verb::Increment, Some(Answer::Count(2))),
                (Verb::Get, Some(Answer::Hit(counter(text), 1))),
            ])
        };
        assert_eq!([reads_back("2   "), reads_back("2")], [[true; 3], [false; 3]]);
    }

    #[test]
    fn each_promise_allows_its_own_misses() {
        assert_eq!(verdicts(vec![set(1), MISS]), [false, true, true]);
        assert_eq!(verdicts(vec![set(1), MISS, hit(1)]), [false, false, true]);
    }

    #[test]
    fn an_unanswered_write_happens_once_or_never() {
        let lost = || (Verb::Set(item(2)), None);
        assert_eq!(verdicts(vec![set(1), lost(), hit(1), hit(2)]), [true; 3]);
        assert_eq!(verdicts(vec![set(1), lost(), hit(1)]), [true; 3]);
        assert_eq!(verdicts(vec![set(1), lost(), hit(2), hit(1)]), [false; 3]);
    }
}
