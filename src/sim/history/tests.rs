//! Short histories of one key, and what the checker makes of them.

use super::*;

/// `None`: never answered.
type Step = (Verb, Option<Answer>);

const MISS: Step = (Verb::Get, Some(Answer::Missing));
const FAILED: Step = (Verb::Delete, Some(Answer::Error));

fn item(flags: u32) -> Item {
    Item { flags, value: flags.to_string().as_bytes().into() }
}

fn set(flags: u32) -> Step {
    (Verb::Set(item(flags)), Some(Answer::Done))
}

fn hit(flags: u32) -> Step {
    (Verb::Get, Some(Answer::Hit(item(flags), flags.into())))
}

/// Step i is sent at 10i µs, on a connection of its own, and answered 5 µs later.
fn history(steps: &[Step]) -> History {
    let mut history = History::default();
    for (at, (verb, answer)) in steps.iter().cloned().enumerate() {
        let number = history.invoke(at, Request { key: 0, verb }, 10 * at as u64);
        answer.into_iter().for_each(|answer| history.answer(number, answer, 10 * at as u64 + 5));
    }
    history
}

fn passes(steps: &[Step]) -> bool {
    history(steps).check(Promise::NothingInvented).is_ok()
}

/// The least promise under which the steps pass, given that this happened to `key`.
fn excused(steps: &[Step], key: usize, cause: Cause, times: [u64; 2]) -> Option<Promise> {
    let (mut history, [from_us, until_us]) = (history(steps), times);
    history.excuses.push(Excuse { keys: vec![key], span: Span { from_us, until_us }, cause });
    [Promise::Everything, Promise::Evicting, Promise::NothingStale, Promise::NothingInvented]
        .into_iter()
        .find(|&promise| history.check(promise).is_ok())
}

/// Whether the steps pass if what the one with an exptime sets runs out at these times.
fn passes_expiring(steps: &[Step], [from_us, until_us]: [u64; 2]) -> bool {
    let mut history = history(steps);
    let timed = history.operations.iter_mut().filter(|it| it.request.verb.exptime() > 0);
    timed.for_each(|operation| operation.expiry = Span { from_us, until_us });
    history.check(Promise::Everything).is_ok()
}

#[test]
fn no_promise_allows_an_old_value_a_double_increment_or_a_changed_token() {
    assert!(passes(&[set(1), set(2), hit(2)]));
    assert!(!passes(&[set(1), set(2), hit(1)]));
    assert!(!passes(&[set(1), (Verb::Increment, Some(Answer::Count(3)))]));
    assert!(!passes(&[set(1), hit(1), (Verb::Get, Some(Answer::Hit(item(1), 9)))]));
}

#[test]
fn a_counter_that_loses_leading_zeroes_is_padded() {
    let counter = |text: &str| Item { flags: 0, value: text.as_bytes().into() };
    let reads_back = |text| {
        passes(&[
            (Verb::Set(counter("0000")), Some(Answer::Done)),
            (Verb::Increment, Some(Answer::Count(1))),
            (Verb::Increment, Some(Answer::Count(2))),
            (Verb::Get, Some(Answer::Hit(counter(text), 1))),
        ])
    };
    assert_eq!([reads_back("2   "), reads_back("2")], [true, false]);
}

#[test]
fn an_unanswered_write_happens_once_or_never() {
    let lost = || (Verb::Set(item(2)), None);
    assert!(passes(&[set(1), lost(), hit(1), hit(2)]));
    assert!(passes(&[set(1), lost(), hit(1)]));
    assert!(!passes(&[set(1), lost(), hit(2), hit(1)]));
}

#[test]
fn no_promise_allows_a_miss_or_an_error_without_an_excuse() {
    assert!(!passes(&[set(1), MISS]));
    assert!(!passes(&[set(1), (Verb::Add(item(2)), Some(Answer::Done))]));
    for error in [Answer::Error, Answer::OutOfMemory, Answer::TimedOut, Answer::TooLarge] {
        assert!(!passes(&[(Verb::Set(item(1)), Some(error))]));
    }
}

#[test]
fn an_eviction_excuses_only_later_misses_of_that_very_item() {
    let evicted = |steps, key, flags, at_us| {
        excused(steps, key, Cause::Evicted { flags, len: 1 }, [at_us, at_us])
    };
    let (steps, revived) = ([set(1), MISS], [set(1), MISS, hit(1)]);
    assert_eq!(evicted(&steps, 0, 1, 7), Some(Promise::Evicting));
    assert_eq!(evicted(&steps, 9, 1, 7), None);
    assert_eq!(evicted(&steps, 0, 2, 7), None);
    assert_eq!(evicted(&steps, 0, 1, 17), None);
    assert_eq!(evicted(&revived, 0, 1, 7), None);
}

#[test]
fn a_lost_column_takes_only_what_was_written_before_it_restarted() {
    let steps = [set(1), MISS, set(2), MISS];
    assert_eq!(excused(&steps[..3], 0, Cause::Lost, [7, 17]), Some(Promise::NothingStale));
    assert_eq!(excused(&steps, 0, Cause::Lost, [7, 17]), None);
}

#[test]
fn a_column_misses_and_fails_only_while_it_is_unavailable() {
    let steps = [set(1), MISS, FAILED, hit(1)];
    assert_eq!(excused(&steps, 0, Cause::Unavailable, [12, 22]), Some(Promise::NothingStale));
    assert_eq!(excused(&steps, 9, Cause::Unavailable, [12, 22]), None);
    assert_eq!(excused(&steps, 0, Cause::Unavailable, [12, 17]), None);
    assert_eq!(excused(&steps, 0, Cause::Unavailable, [17, 22]), None);
}

#[test]
fn a_restore_brings_an_old_value_back_once() {
    let restored = |steps, flags| excused(steps, 0, Cause::Restored(item(flags)), [17, 17]);
    let (steps, invented) = ([set(1), set(2), hit(1), set(3), hit(1)], [set(1), set(2), hit(7)]);
    assert_eq!(restored(&steps[..4], 1), Some(Promise::NothingInvented));
    assert_eq!(restored(&steps, 1), None);
    assert_eq!(restored(&invented, 7), None);
}

#[test]
fn an_item_goes_between_the_fastest_clock_and_the_slowest_and_stays_gone() {
    let expiring = || (Verb::SetExpiring(item(1), 1), Some(Answer::Done));
    let flush = || (Verb::DelayedFlush(2), Some(Answer::Done));
    for start in [[MISS, expiring()], [set(1), flush()]] {
        let passes = |rest: &[Step], times| passes_expiring(&[&start, rest].concat(), times);
        assert!(passes(&[hit(1), MISS], [17, 27]));
        assert!(!passes(&[MISS], [27, 37]), "early");
        assert!(!passes(&[hit(1), hit(1)], [17, 27]), "late");
        assert!(!passes(&[MISS, hit(1)], [17, 37]), "undone");
        assert!(!passes(&[MISS, set(2), MISS], [17, 27]), "a later item");
    }
    assert!(!passes_expiring(&[expiring(), (Verb::Touch(0), Some(Answer::Done)), MISS], [17, 17]));
}

#[test]
fn a_write_that_is_out_of_memory_stores_nothing() {
    let passes = |verb, read| {
        let steps = [set(1), (verb, Some(Answer::OutOfMemory)), read];
        excused(&steps, 0, Cause::Full, [12, 12]).is_some()
    };
    let swap = || Verb::Swap { old: item(1), token: 1, new: item(2) };
    assert_eq!([hit(1), hit(2), MISS].map(|read| passes(swap(), read)), [true, false, false]);
    let set = || Verb::Set(item(2));
    assert_eq!([hit(1), hit(2), MISS].map(|read| passes(set(), read)), [false, false, true]);
}

#[test]
fn only_a_full_cache_refuses_and_only_the_write_that_it_had_no_room_for() {
    let steps = [(Verb::Set(item(1)), Some(Answer::OutOfMemory))];
    assert_eq!(excused(&steps, 0, Cause::Full, [2, 2]), Some(Promise::Evicting));
    assert_eq!(excused(&steps, 9, Cause::Full, [2, 2]), None);
    assert_eq!(excused(&steps, 0, Cause::Full, [7, 7]), None);
}

#[test]
fn a_timeout_takes_its_time() {
    let passes = |timeout_us| {
        let mut history = history(&[(Verb::Get, Some(Answer::TimedOut))]);
        history.limits.timeout_us = Some(timeout_us);
        history.check(Promise::Everything).is_ok()
    };
    assert_eq!([passes(5), passes(6)], [true, false]);
}
