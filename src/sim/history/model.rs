//! What one key may hold after an operation, given what it held before and what the client saw.

use super::{Answer, Cause, Excuse, Item, Limits, Operation, Span, Verb};

/// What a key holds.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct State {
    item: Option<Item>,
    /// The item may be gone from the start of this on, and must be after its end.
    expiry: Span,
    /// When the last change took effect.
    written: Span,
}

impl State {
    pub const EMPTY: State = State { item: None, expiry: Span::NEVER, written: Span::at(0) };
}

pub struct Model<'a> {
    excuses: &'a [&'a Excuse],
    limits: Limits,
    /// A `gat` runs again after a failover, so it may have touched any item that it raced with.
    touching_reads: Vec<&'a Operation>,
    /// The delayed flushes, each with whether it must be carried out: another flush may cancel it.
    flushes: Vec<(&'a Operation, bool)>,
}

impl<'a> Model<'a> {
    pub fn new(operations: &[&'a Operation], excuses: &'a [&'a Excuse], limits: Limits) -> Self {
        let those = |test: fn(&Verb) -> bool| {
            operations.iter().copied().filter(move |operation| test(&operation.request.verb))
        };
        let is_binding = |flush: &Operation| {
            let pending = Span { from_us: flush.sent_us, until_us: flush.expiry.until_us };
            those(Verb::is_flush).filter(|other| other.span().overlaps(pending)).count() == 1
        };
        let reads = those(|verb| matches!(verb, Verb::GetAndTouch(_)));
        let delayed = those(|verb| matches!(verb, Verb::DelayedFlush(_)));
        Model {
            excuses,
            limits,
            touching_reads: reads.filter(|read| read.answer.is_some()).collect(),
            flushes: delayed.filter(|it| it.is_certain()).map(|it| (it, is_binding(it))).collect(),
        }
    }

    /// Whether the search must place the operation. A delayed flush of unknown outcome is placed
    /// where it is carried out, so that it explains one miss and not all that follow.
    pub fn matters(operation: &Operation) -> bool {
        match operation.request.verb {
            Verb::Get => operation.is_certain(),
            Verb::DelayedFlush(_) => !operation.is_certain(),
            _ => true,
        }
    }

    /// The states in which `operation` can leave a key that it finds in `state`, likeliest first.
    pub fn successors(&self, state: &State, operation: &Operation) -> Vec<State> {
        let span = operation.span();
        let mut found = Vec::new();
        if !self.must_be_gone(state, span) {
            found.push(state.clone());
        }
        if state.item.is_some() && self.may_be_gone(state, span) {
            found.push(State { item: None, expiry: Span::NEVER, ..*state });
        }
        for excuse in self.affecting(state, span) {
            if let Cause::Restored(item) = &excuse.cause {
                // Its deadline is whichever it had when it was saved.
                let written = Span::since(excuse.span.until_us.saturating_add(1));
                found.push(State { item: Some(item.clone()), expiry: Span::ALWAYS, written });
            }
        }
        let mut after: Vec<_> = found.iter().filter_map(|it| self.apply(it, operation)).collect();
        if !operation.is_certain() {
            if operation.request.verb.is_set() && self.is_excused(Cause::Full, span) {
                after.push(State { written: span, ..State::EMPTY });
            }
            // If it changes nothing, it may as well never have happened.
            after.retain(|it| (&it.item, it.expiry) != (&state.item, state.expiry));
        } else if self.may_be_blind(operation) {
            after.insert(0, state.clone());
        }
        after.dedup();
        after
    }

    /// The excuses that an operation during `span` may show to have affected `state`.
    fn affecting(&self, state: &State, span: Span) -> impl Iterator<Item = &'a Excuse> {
        let written = state.written;
        self.excuses.iter().copied().filter(move |excuse| affects(excuse.span, written, span))
    }

    fn may_be_gone(&self, state: &State, span: Span) -> bool {
        let is_item = |flags, len| {
            state.item.as_ref().is_some_and(|item| (item.flags, item.value.len()) == (flags, len))
        };
        let has_run_out = |expiry: Span| expiry != Span::NEVER && expiry.from_us <= span.until_us;
        has_run_out(state.expiry)
            || self.racing_reads(state).any(|read| has_run_out(read.expiry))
            || self.flushes.iter().any(|(flush, _)| {
                has_run_out(flush.expiry) && affects(flush.expiry, state.written, span)
            })
            || self.affecting(state, span).any(|excuse| match excuse.cause {
                Cause::Evicted { flags, len } => is_item(flags, len),
                Cause::Lost => true,
                Cause::Full | Cause::Unavailable | Cause::Restored(_) => false,
            })
    }

    fn must_be_gone(&self, state: &State, span: Span) -> bool {
        let is_over = |expiry: Span| expiry.until_us < span.from_us;
        let is_expired = is_over(state.expiry)
            && self
                .racing_reads(state)
                .all(|read| read.sent_us > span.until_us || is_over(read.expiry));
        let is_flushed = self.flushes.iter().any(|&(flush, is_binding)| {
            is_binding && state.written.until_us < flush.sent_us && is_over(flush.expiry)
        });
        state.item.is_some() && (is_expired || is_flushed)
    }

    /// The reads that may have touched the item since it was written.
    fn racing_reads(&self, state: &State) -> impl Iterator<Item = &'a Operation> {
        let since = Span::since(state.written.from_us);
        self.touching_reads.iter().copied().filter(move |read| read.wait().overlaps(since))
    }

    /// Whether the answer is what a node gives, too, for a column that it cannot reach.
    fn may_be_blind(&self, operation: &Operation) -> bool {
        let is_silent = match operation.answer {
            Some(Answer::Missing) => operation.request.verb.is_read(),
            Some(Answer::TooLarge) => true,
            _ => false,
        };
        is_silent && self.is_excused(Cause::Unavailable, operation.span())
    }

    fn is_excused(&self, cause: Cause, span: Span) -> bool {
        self.excuses.iter().any(|excuse| excuse.cause == cause && excuse.span.overlaps(span))
    }

    /// The state after `operation`, if it could have given its answer in `state`.
    fn apply(&self, state: &State, operation: &Operation) -> Option<State> {
        let (verb, written) = (&operation.request.verb, operation.span());
        let is_too_large = |len| self.limits.max_value_bytes.is_some_and(|most| len > most);
        let deleted = || State { item: None, expiry: Span::NEVER, written };
        let holding =
            |item: &Item| State { item: Some(item.clone()), expiry: operation.expiry, written };
        let changed = |item: &Item, value: Vec<u8>| {
            let item = Some(Item { flags: item.flags, value: value.into() });
            State { item, expiry: state.expiry, written }
        };
        let is_set = verb.is_set();
        let (expected, after) = match (verb, &state.item) {
            (Verb::GetAndTouch(_), Some(item)) if !operation.is_certain() => {
                return Some(holding(item));
            }
            (Verb::Get | Verb::GetAndTouch(_), Some(item)) => {
                let is_seen = matches!(&operation.answer, Some(Answer::Hit(it, _)) if it == item);
                let touches = matches!(verb, Verb::GetAndTouch(_));
                return is_seen.then(|| if touches { holding(item) } else { state.clone() });
            }
            _ if is_set && is_too_large(verb.item()?.value.len()) => (Answer::TooLarge, deleted()),
            (Verb::Set(new) | Verb::SetExpiring(new, _), _) | (Verb::Add(new), None) => {
                (Answer::Done, holding(new))
            }
            (Verb::Swap { old, new, .. }, Some(item)) if old == item => {
                (Answer::Done, holding(new))
            }
            (Verb::Append(suffix), Some(item))
                if !is_too_large(item.value.len() + suffix.len()) =>
            {
                (Answer::Done, changed(item, [&item.value, &suffix[..]].concat()))
            }
            (Verb::Add(_) | Verb::Swap { .. }, Some(_)) | (Verb::Append(_), _) => {
                (Answer::Refused, state.clone())
            }
            (Verb::Increment, Some(item)) => {
                let count = str::from_utf8(&item.value).ok()?.trim_end().parse::<u64>().ok()? + 1;
                // As in memcached, a counter never gets shorter.
                let text = format!("{count:<width$}", width = item.value.len());
                (Answer::Count(count), changed(item, text.into()))
            }
            (Verb::Touch(_), Some(item)) => (Answer::Done, holding(item)),
            (Verb::Flush | Verb::DelayedFlush(_), _) | (Verb::Delete, Some(_)) => {
                (Answer::Done, deleted())
            }
            (_, None) => (Answer::Missing, state.clone()),
        };
        match &operation.answer {
            _ if !operation.is_certain() => Some(after),
            Some(Answer::OutOfMemory) if after.item.is_some() && after.item != state.item => {
                Some(if is_set { deleted() } else { state.clone() })
            }
            answer => (*answer == Some(expected)).then_some(after),
        }
    }
}

/// Whether what happened during `event` can have hit a write, and show in an operation during `span`.
fn affects(event: Span, written: Span, span: Span) -> bool {
    written.from_us <= event.until_us && event.from_us <= span.until_us
}
