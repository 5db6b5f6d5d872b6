//! Index copies, and changes that no correct owner sends.

use std::collections::BTreeSet;

use super::*;
use crate::store::change::Standing;

fn put<'a>(key: &'a [u8], value: Value<'a>, delta: &'a [u8]) -> Change<'a> {
    let (chosen_cas, standing) = Default::default();
    Change::Put {
        item: Item { key, flags: 0, deadline: 0, cas: 1, chosen_cas, standing, value },
        delta,
    }
}

fn coded(address: u64, len: u32) -> Value<'static> {
    Value::Coded { address, len, crc: 0 }
}

/// Copies the bucket at `cursor` to the mirror.
fn copy_step(rig: &mut Rig, cursor: u64) -> Option<u64> {
    let copy = &mut rig.mirror.column;
    rig.column.scan(cursor, |item| copy.apply(&Change::Put { item, delta: &[] }).unwrap())
}

#[test]
fn a_scan_sees_every_lasting_item_while_the_table_grows_and_shrinks() {
    for seed in 0..40 {
        let mut rng = seeded(seed);
        let mut column = Column::new(Limits { hash_seed: seed, ..limits(1 << 24) });
        let lasting = rng.usize(1..300);
        let (mut len, mut seen, mut cursor) = (0, BTreeSet::new(), Some(0));
        while let Some(at) = cursor {
            let target = if len == 0 || rng.u8(..16) == 0 { lasting << rng.u8(..4) } else { len };
            (len..target)
                .for_each(|n| column.apply(&put(&key(n), Value::Inline(b""), &[])).unwrap());
            (target..len).for_each(|n| column.apply(&Change::Remove { key: &key(n) }).unwrap());
            len = target;
            cursor = column.scan(at, |item| _ = seen.insert(item.key.to_vec()));
        }
        assert!((0..lasting).all(|number| seen.contains(&key(number))));
    }
}

#[test]
fn an_index_copied_under_writes_ends_identical() {
    let mut rng = seeded(1);
    let mut rig = Rig::new(limits(1 << 18));
    let mut write = |rig: &mut Rig| match (key(rng.usize(..2000)), rng.u8(..8)) {
        (key, 0) => _ = rig.run(&key, DELETE),
        (key, 1) => _ = rig.run(&key, Action::Touch { exptime: 100 }),
        (key, _) => _ = rig.set(&key, &[rng.u8(..); 500][..rng.usize(..500)]),
    };
    (0..5000).for_each(|_| write(&mut rig));
    rig.mirror.column = Column::from_summary(rig.column.limits, rig.column.summary()).unwrap();
    let mut cursor = Some(0);
    while let Some(at) = cursor {
        write(&mut rig);
        cursor = copy_step(&mut rig, at);
    }
    rig.check_mirror();
}

#[test]
fn values_written_while_nobody_followed_survive_a_later_takeover() {
    let mut rig = Rig::new(limits(1 << 18));
    rig.mirror.is_followed = false;
    rig.set(b"k", &[1; 100]);
    assert_eq!(copy_step(&mut rig, 0), None);
    rig.mirror.arena = rig.arena.clone();
    rig.take_over();
    assert_eq!(rig.get(b"k").unwrap(), [1; 100]);
}

#[test]
fn a_bad_change_is_refused_with_its_cause() {
    let mut column = Column::new(limits(1 << 16));
    column.apply(&put(b"held", coded(64, 60), &[0; 64])).unwrap();
    let before = (column.summary(), contents(&column));
    for (change, expected) in [
        (put(b"", Value::Inline(b""), &[]), BadChange::KeyLength(0)),
        (Change::Remove { key: &[0; 251] }, BadChange::KeyLength(251)),
        (put(b"k", Value::Inline(&[0; 33]), &[]), BadChange::ValueLength(33)),
        (put(b"k", coded(0, 32), &[]), BadChange::ValueLength(32)),
        (put(b"k", coded(0, 1 << 16), &[]), BadChange::ValueLength(1 << 16)),
        (put(b"k", coded(8, 40), &[]), BadChange::Address(8)),
        (put(b"k", coded(65_504, 40), &[]), BadChange::Address(65_504)),
        (put(b"k", coded(1 << 36, 40), &[]), BadChange::Address(1 << 36)),
        (put(b"k", coded(0, 40), &[0; 40]), BadChange::DeltaLength { expected: 48, found: 40 }),
        (put(b"k", Value::Inline(b""), &[0]), BadChange::DeltaLength { expected: 0, found: 1 }),
        (put(b"k", coded(32, 40), &[]), BadChange::Overlap(32)),
        (Change::Trim { top: 144, delta: &[] }, BadChange::Address(144)),
        (Change::Trim { top: 112, delta: &[] }, BadChange::DeltaLength { expected: 16, found: 0 }),
        (Change::Trim { top: 112, delta: &[0; 16] }, BadChange::Overlap(112)),
    ] {
        assert_eq!(column.apply(&change), Err(expected));
        assert_eq!((column.summary(), contents(&column)), before);
    }
    let summary = Summary { top: 1 << 17, ..Summary::default() };
    assert!(Column::from_summary(limits(1 << 16), summary).is_err());
}

#[test]
fn a_follower_stops_at_its_quota() {
    let mut column = Column::new(limits(1 << 16));
    let error =
        (0..10_000).find_map(|n| column.apply(&put(&key(n), Value::Inline(b""), &[])).err());
    assert_eq!(error, Some(BadChange::OverQuota));
    assert!(column.used_bytes() <= 1 << 16);
}

#[test]
fn random_changes_leave_a_column_that_can_be_owned() {
    for seed in 0..20 {
        let mut rng = seeded(seed);
        let mut rig = Rig::new(limits(1 << 15));
        let zeros = [0; 256];
        for _ in 0..3000 {
            let key = &key(rng.usize(..500))[..rng.usize(11..=12)];
            let address = (rng.u64(..) >> rng.u8(..64)) & !rng.choice([0, 15]).unwrap();
            let delta = &zeros[..rng.usize(..4) * 16];
            let change = match rng.u8(..8) {
                0 => Change::Remove { key },
                1 => Change::Touch {
                    key,
                    deadline: rng.u32(..),
                    cas: rng.u64(..1 << 57),
                    standing: Standing::default(),
                },
                2 => Change::Trim { top: (rig.top() - delta.len().min(rig.top())) as u64, delta },
                3 => put(key, Value::Inline(&zeros[..rng.usize(..40)]), delta),
                _ => put(key, coded(address, rng.u32(..) >> rng.u8(..32)), delta),
            };
            assert_eq!(rig.column.apply(&change), rig.mirror.column.apply(&change));
        }
        rig.check_mirror();
        rig.set(b"k", &[1; 20_000]);
        rig.check_quota();
        rig.check_mirror();
    }
}
