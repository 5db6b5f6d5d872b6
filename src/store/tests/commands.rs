//! The corners of memcached's semantics.

use super::*;

fn rig() -> Rig {
    Rig::new(Limits { max_value_bytes: 1000, ..limits(1 << 20) })
}

#[test]
fn the_checksum_is_crc32c() {
    assert_eq!(checksum(b"123456789"), 0xe306_9283);
}

#[test]
fn an_exptime_beyond_thirty_days_is_a_unix_time() {
    let mut rig = rig();
    let now = i64::from(START_SECS);
    for (exptime, expected) in [
        (0, Some(0)),
        (2_592_000, Some(START_SECS + 2_592_000)),
        (now + 5, Some(START_SECS + 5)),
        (1 << 40, Some(u32::MAX)),
        (2_592_001, None),
        (now, None),
        (-1, None),
    ] {
        rig.set(b"k", b"old");
        assert!(matches!(rig.run(b"k", store(Mode::Set, exptime, b"v")), Outcome::Stored { .. }));
        let deadline = rig.get(b"k").is_some().then(|| rig.column.peek(b"k").unwrap().deadline);
        assert_eq!(deadline, expected, "exptime {exptime}");
    }
}

#[test]
fn counters_are_parsed_as_by_memcached() {
    let mut rig = rig();
    for (text, expected) in [("+5", 6), (" 5", 6), ("007", 8), ("12 abc", 13)] {
        rig.set(b"k", text.as_bytes());
        let outcome = rig.run(b"k", count(false, 1));
        assert!(matches!(outcome, Outcome::Counter { value, .. } if value == expected), "{text}");
    }
    for text in ["", " ", "+", "-1", "12abc", "1.5", "18446744073709551616"] {
        rig.set(b"k", text.as_bytes());
        assert_eq!(rig.run(b"k", count(false, 1)), Outcome::NotNumeric, "{text}");
    }
    rig.set(b"k", b"100");
    rig.run(b"k", count(true, 1));
    assert_eq!(rig.get(b"k").unwrap(), b"99 ");
}

#[test]
fn only_a_plain_set_that_is_too_large_removes_the_old_value() {
    let mut rig = rig();
    let cas = Cas::expecting(Some(rig.set(b"k", b"old")));
    let value = &[0; 1001];
    let swap = Action::Store { mode: Mode::Set, cas, flags: 0, exptime: 0, value };
    assert_eq!(rig.run(b"k", swap), Outcome::OutOfMemory);
    assert_eq!(rig.run(b"k", store(Mode::Replace, 0, value)), Outcome::OutOfMemory);
    assert_eq!(rig.run(b"k", store(Mode::Append, 0, &value[3..])), Outcome::NotStored);
    assert_eq!(rig.get(b"k").unwrap(), b"old");
    assert_eq!(rig.run(b"k", store(Mode::Set, 0, value)), Outcome::OutOfMemory);
    assert_eq!(rig.get(b"k"), None);
}

#[test]
fn a_key_of_a_bad_length_is_not_stored() {
    let mut rig = rig();
    for key in [&[][..], &[b'k'; MAX_KEY_BYTES + 1]] {
        assert_eq!(rig.run(key, store(Mode::Set, 0, b"v")), Outcome::NotStored);
    }
    rig.set(&[b'k'; MAX_KEY_BYTES], &[1; 32]);
    assert_eq!(rig.get(&[b'k'; MAX_KEY_BYTES]).unwrap(), [1; 32]);
}

#[test]
fn an_oversize_read_does_not_touch() {
    let mut rig = rig();
    rig.set(b"k", b"four");
    let read = Action::Get { touch: Some(-1), max_len: 3 };
    assert_eq!(rig.run(b"k", read), Outcome::Oversize { len: 4 });
    assert!(rig.get(b"k").is_some());
}

#[test]
fn a_delayed_flush_survives_takeover_and_revives_nothing() {
    let mut rig = rig();
    rig.set(b"flushed", b"v");
    rig.run(b"", Action::Flush { exptime: 0 });
    rig.run(b"", Action::Flush { exptime: 10 });
    rig.set(b"meanwhile", b"v");
    rig.take_over();
    rig.wait(8);
    assert!(rig.get(b"flushed").is_none() && rig.get(b"meanwhile").is_some());
    rig.wait(1);
    rig.store().maintain();
    assert_eq!(rig.column.len(), 0);
    rig.set(b"after", b"v");
    assert!(rig.get(b"after").is_some());
}

#[test]
fn a_get_records_nothing_unless_its_item_has_expired() {
    let mut rig = rig();
    rig.run(b"k", store(Mode::Set, 1, &[1; 100]));
    assert!(rig.get(b"k").is_some());
    assert!(rig.get(b"other").is_none());
    rig.run(b"", Action::Flush { exptime: 0 });
    assert!(rig.get(b"k").is_none());
    assert_eq!(rig.mirror.changes, 2, "the set and the flush");
}

#[test]
fn maintenance_reclaims_the_dead_and_then_rests() {
    let mut rig = rig();
    for number in 0..3000 {
        rig.run(&key(number), store(Mode::Set, number as i64 % 3 * 10, &[1; 50][..number % 50]));
    }
    for left in [2000, 1000] {
        rig.wait(10);
        while rig.store().maintain() {}
        assert_eq!(rig.column.len(), left);
        (0..4).for_each(|_| assert!(!rig.store().maintain()));
        let store = rig.store();
        assert!(!store.keeper.sweep.is_due(store.horizon()));
    }
    assert_eq!(
        rig.keeper.counts(),
        Counts { total_items: 3000, reclaimed: 2000, ..Counts::default() }
    );
    rig.check_mirror();
}

#[test]
fn whatever_shows_an_item_as_expired_removes_it() {
    let list = (&b""[..], Action::List(Position::default()));
    let actions = [GET, Action::Fetch(Fetch::default()), Action::Touch { exptime: 0 }, DELETE];
    for (key, action) in actions.map(|action| (&b"k"[..], action)).into_iter().chain([list]) {
        let mut rig = rig();
        rig.run(b"k", store(Mode::Set, 10, b"v"));
        let before = rig.now;
        rig.wait(10);
        rig.run(key, action);
        rig.now = before;
        assert_eq!(rig.mirror.removed, [b"k"], "{action:?}");
        assert!(rig.get(b"k").is_none(), "{action:?}");
    }
}
