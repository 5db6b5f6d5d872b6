//! Items that come from another column, and slots that go to one.

use super::*;
use crate::slots::{Slots, slot_of};

fn slots_of(key: &[u8]) -> Slots {
    Slots::one(slot_of(key))
}

fn carry(key: &[u8], source: &mut Rig, target: &mut Rig) {
    let parcel = source.store().export(key).unwrap();
    assert_eq!(target.store().import(key, parcel), Ok(Outcome::Done));
}

#[test]
fn an_item_keeps_its_token_even_in_a_column_that_has_flushed_past_it() {
    let (mut source, mut target) = (Rig::new(limits(1 << 20)), Rig::new(limits(1 << 20)));
    let (mode, cas, value) = (Mode::Set, Cas::default(), &[7; 100][..]);
    source.run(b"moved", Action::Store { mode, cas, flags: 9, exptime: 500, value });
    for flushes in [false, true] {
        if flushes {
            target.wait(5);
            target.set(b"other", b"");
            target.run(b"", Action::Flush { exptime: 0 });
        }
        carry(b"moved", &mut source, &mut target);
        target.take_over();
        assert_eq!(target.run(b"moved", GET), source.run(b"moved", GET));
    }
    source.run(b"moved", DELETE);
    carry(b"moved", &mut source, &mut target);
    assert_eq!(target.get(b"moved"), None);
}

#[test]
fn dropped_slots_lose_their_items_and_no_others() {
    let mut rig = Rig::new(limits(1 << 20));
    (0..500).for_each(|number| _ = rig.set(&key(number), b"old"));
    let dropped = Slots::new(1000, 9000);
    rig.store().drop_slots(dropped);
    rig.set(&key(0), b"new");
    let is_kept = |&number: &usize| number == 0 || !dropped.contains(slot_of(&key(number)));
    rig.take_over();
    (0..500).for_each(|number| assert_eq!(rig.get(&key(number)).is_some(), is_kept(&number)));
    while rig.store().maintain() {}
    assert_eq!(rig.column.len(), (0..500).filter(is_kept).count());
}

#[test]
fn a_delayed_flush_goes_with_the_slots_and_if_it_is_late_takes_only_those() {
    let mut target = Rig::new(limits(1 << 20));
    target.set(b"moved", b"before the flush");
    target.set(b"own", b"after the flush");
    target.store().succeed(slots_of(b"moved"), 0, START_SECS - 1, false);
    assert_eq!((target.get(b"moved").is_some(), target.get(b"own").is_some()), (false, true));

    target.store().succeed(slots_of(b"moved"), 0, START_SECS + 5, false);
    target.wait(5);
    assert_eq!(target.get(b"own"), None);
}

#[test]
fn a_follower_refuses_a_token_that_it_could_not_go_on_from() {
    let flush = Change::Flush { through_cas: u64::MAX, next_at: 0 };
    assert_eq!(Column::new(limits(1 << 20)).apply(&flush), Err(BadChange::Cas(u64::MAX)));
    let summary = Summary { last_cas: u64::MAX, ..Summary::default() };
    assert!(Column::from_summary(limits(1 << 20), summary).is_err());
}
