//! An owner whose arena is partly frozen, unconverted or damaged.

use super::*;

/// A column of 1000-byte values that has begun to evict. Returns the number of keys set.
fn full() -> (Rig, usize) {
    let mut rig = Rig::new(limits(1 << 20));
    let mut count = 0;
    while rig.keeper.counts().evictions == 0 {
        rig.set(&key(count), &[1; 1000]);
        count += 1;
    }
    (rig, count)
}

#[test]
fn only_commands_that_read_the_value_wait_for_it() {
    let mut rig = Rig::new(limits(1 << 20));
    rig.set(b"k", &[1; 100]);
    rig.unconvert(0..16);
    for action in [GET, store(Mode::Append, 0, b"x"), count(false, 1)] {
        assert_eq!(rig.try_run(b"k", action), Err(Blocked::Unreadable(0..100)));
    }
    assert_eq!(rig.mirror.changes, 1);
    assert_eq!(rig.run(b"k", Action::Touch { exptime: 5 }), Outcome::Done);
    assert_eq!(rig.run(b"k", store(Mode::Add, 0, b"x")), Outcome::NotStored);
    rig.set(b"k", &[2; 100]);
    assert_eq!(rig.get(b"k").unwrap(), [2; 100]);
}

#[test]
fn frozen_free_space_is_waited_for_and_not_evicted_for() {
    let (mut rig, _) = full();
    (200..300).for_each(|number| assert_eq!(rig.run(&key(number), DELETE), Outcome::Done));
    rig.take_over();
    rig.mirror.frozen = 190_000..310_000;
    let mut stored = 0;
    while rig.try_run(&key(5000 + stored), store(Mode::Set, 0, &[2; 1000])).is_ok() {
        stored += 1;
        assert!(stored < 50, "only the ceiling's rise is writable");
    }
    for _ in 0..100 {
        let result = rig.try_run(b"k", store(Mode::Set, 0, &[2; 1000]));
        assert!(matches!(result, Err(Blocked::NoRoom(_))), "{result:?}");
    }
    assert_eq!(rig.keeper.counts().evictions, 0);
    rig.mirror.frozen = 0..0;
    rig.set(b"k", &[2; 1000]);
    rig.check_mirror();
}

#[test]
fn a_frozen_run_elsewhere_does_not_hold_up_a_growing_index() {
    let (mut rig, _) = full();
    (200..400).for_each(|number| assert_eq!(rig.run(&key(number), DELETE), Outcome::Done));
    rig.mirror.frozen = 0..65_536;
    (5000..5500).for_each(|number| _ = rig.set(&key(number), b"small"));
    rig.check_mirror();
}

#[test]
fn a_full_substitute_evicts_only_where_it_can_write() {
    let (mut rig, count) = full();
    rig.take_over();
    rig.unconvert(500_000..1 << 20);
    let is_stored =
        |number: &usize| rig.try_run(&key(*number), store(Mode::Set, 0, &[2; 1000])).is_ok();
    let stored = (count..count + 300).filter(is_stored).count() as u64;
    assert!(stored > 250, "{stored} stored");
    assert!(rig.keeper.counts().evictions <= stored + 1);
    rig.unconvert(0..0);
    rig.check_mirror();
}

#[test]
fn a_rebuilt_value_that_fails_its_crc_is_a_miss() {
    let mut rig = Rig::new(limits(1 << 20));
    rig.set(b"bad", &[1; 100]);
    rig.set(b"good", &[1; 100]);
    rig.take_over();
    rig.arena[99] ^= 1;
    assert_eq!(rig.get(b"bad"), None);
    assert_eq!(rig.get(b"good").unwrap(), [1; 100]);
    assert_eq!(rig.keeper.counts().crc_failures, 1);
    assert_eq!(rig.mirror.removed, [b"bad"]);
}

#[test]
fn damaged_trailers_do_not_stop_eviction() {
    let (mut rig, _) = full();
    let top = rig.top();
    rig.arena[..top].fill(0xff);
    rig.mirror.arena[..top].fill(0xff);
    rig.set(b"large", &[3; 100_000]);
    assert_eq!(rig.get(b"large").unwrap(), [3; 100_000]);
    rig.check_mirror();
}
