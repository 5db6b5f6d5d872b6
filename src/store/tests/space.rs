//! Memory use and eviction.

use super::*;

const QUOTA_BYTES: u64 = 8 << 20;
static VALUE: [u8; 1 << 20] = [7; 1 << 20];

/// Writes new keys worth three quotas, and returns the mean waste during the last.
fn churn(rig: &mut Rig, next_key: &mut usize, mut len: impl FnMut() -> usize) -> f64 {
    let (mut written, mut waste, mut samples) = (0, 0.0, 0.0);
    while written < 3 * QUOTA_BYTES {
        let len = len();
        rig.set(&key(*next_key), &VALUE[..len]);
        rig.check_quota();
        rig.mirror.removed.clear();
        *next_key += 1;
        written += len as u64 + 100;
        if written > 2 * QUOTA_BYTES {
            waste += rig.waste();
            samples += 1.0;
        }
    }
    waste / samples
}

/// Checks what is lost to holes. The bitmap and the owner's bookkeeping come on top of that.
fn check_waste(rig: &Rig, name: &str, waste: f64) {
    let policy = policy::BYTES_PER_ITEM * rig.column.len() as u64 + rig.keeper.holes.bytes();
    let books = (rig.weighted(rig.column.bitmap.bytes()) + policy) as f64 / QUOTA_BYTES as f64;
    println!("{name}: {:.1}% unused, {:.1}% bookkeeping", (waste - books) * 100.0, books * 100.0);
    assert!(waste - books < 0.05, "{name}");
}

#[test]
fn an_item_takes_at_most_forty_bytes_beyond_its_key() {
    for key_len in 1..=MAX_KEY_BYTES {
        assert!(index::Index::bytes_for(key_len, 1000, None) <= key_len as u64 + 40);
    }
}

#[test]
fn the_index_allocates_little_more_than_it_is_charged() {
    let mut rig = Rig::new(limits(64 << 20));
    let check = |rig: &Rig| {
        for index in [&rig.column.index, &rig.mirror.column.index] {
            assert!(index.allocated_bytes() as u64 <= index.bytes() * 102 / 100 + (64 << 10));
        }
    };
    (0..100_000).for_each(|number| _ = rig.set(&key(number), &[1; 40]));
    check(&rig);
    (1000..100_000).for_each(|number| _ = rig.run(&key(number), DELETE));
    check(&rig);
    assert!((0..1000).all(|number| rig.get(&key(number)).is_some()));
}

#[test]
fn under_five_percent_is_wasted_whatever_the_sizes() {
    type Sizes = fn(&mut fastrand::Rng) -> usize;
    let workloads: [(&str, Sizes); 5] = [
        ("100 bytes", |_| 100),
        ("4 KiB", |_| 4096),
        ("0 to 2 KiB", |rng| rng.usize(..2048)),
        ("16 bytes to 32 KiB, log-uniform", |rng| (4.0 + 11.0 * rng.f64()).exp2() as usize),
        ("200 bytes, a few of 64 KiB", |rng| if rng.u32(..500) == 0 { 1 << 16 } else { 200 }),
    ];
    for (name, len) in workloads {
        let (mut rig, mut rng) = (Rig::new(limits(QUOTA_BYTES)), seeded(1));
        let waste = churn(&mut rig, &mut 0, || len(&mut rng));
        check_waste(&rig, name, waste);
        rig.check_mirror();
    }
}

#[test]
fn memory_moves_between_arena_and_index_as_sizes_shift() {
    let (mut rig, mut next_key) = (Rig::new(limits(QUOTA_BYTES)), 0);
    for len in [10_000, 8, 10_000, 100, 3000] {
        let waste = churn(&mut rig, &mut next_key, || len);
        check_waste(&rig, &format!("shift to {len} bytes"), waste);
        rig.check_mirror();
    }
    assert!(rig.mirror.trims > 0);
}

#[test]
fn a_value_of_most_of_the_quota_fits_in_a_full_column() {
    for (quota, len) in [(32 << 10, 8), (32 << 10, 100), (4 << 20, 8), (4 << 20, 1000)] {
        let mut rig = Rig::new(limits(quota as u64));
        (0..quota / (len + 50)).for_each(|number| _ = rig.set(&key(number), &VALUE[..len]));
        let large = vec![1; quota * 9 / 10];
        rig.set(b"large", &large);
        // The old value is in the way of the new one.
        assert!(matches!(
            rig.run(b"large", store(Mode::Append, 0, &[2; 99])),
            Outcome::Stored { .. }
        ));
        assert!(rig.get(b"large").unwrap() == [&large[..], &[2; 99]].concat());
        assert_eq!(rig.run(b"k", store(Mode::Set, 0, &vec![1; quota])), Outcome::OutOfMemory);
        assert!(rig.get(b"large").is_some());
        rig.check_quota();
        rig.check_mirror();
    }
}

#[test]
fn overwrites_of_changing_sizes_reuse_holes() {
    let (mut rig, mut rng) = (Rig::new(limits(QUOTA_BYTES)), seeded(2));
    for round in 0..100_000 {
        rig.set(&key(rng.usize(..5000)), &VALUE[..rng.usize(..2000)]);
        if round % 20_000 == 0 {
            rig.take_over();
        }
    }
    let holes = 1.0 - rig.column.value_bytes() as f64 / rig.top() as f64;
    println!("{:.1}% of the arena is holes", holes * 100.0);
    assert_eq!(rig.mirror.removed.len(), 0);
    assert!(holes < 0.1);
}

#[test]
fn flushed_items_make_room_before_live_ones() {
    for evict in [true, false] {
        let mut rig = Rig::new(Limits { evict, ..limits(1 << 20) });
        (0..5000).for_each(|number| _ = rig.run(&key(number), store(Mode::Set, 0, &[1; 300])));
        rig.run(b"", Action::Flush { exptime: 0 });
        (5000..5300).for_each(|number| _ = rig.set(&key(number), &[2; 2000]));
        assert!((5000..5300).all(|number| rig.get(&key(number)).is_some()));
    }
}

#[test]
fn a_scan_of_new_keys_spares_the_items_in_use() {
    let mut rig = Rig::new(limits(1 << 20));
    let read_through = |rig: &mut Rig, number| {
        let is_hit = rig.get(&key(number)).is_some();
        if !is_hit {
            rig.set(&key(number), &[1; 200]);
        }
        is_hit
    };
    (10_000..20_000).for_each(|number| _ = read_through(&mut rig, number));
    let hot = rig.column.len() / 2;
    (0..3 * hot).for_each(|number| _ = read_through(&mut rig, number % hot));
    (20_000..50_000).for_each(|number| _ = read_through(&mut rig, number));
    let kept = (0..hot).filter(|&number| rig.get(&key(number)).is_some()).count();
    println!("{kept} of {hot} items in use outlived the scan");
    assert!(kept > hot * 9 / 10);
}

#[test]
fn the_far_end_of_a_huge_column_is_addressable() {
    let quota = 32 << 30;
    let mut column = Column::new(limits(quota));
    let value = Value::Coded { address: quota - 2048, len: 1000, crc: 1 };
    let item = Item {
        key: b"k",
        flags: 1,
        deadline: 2,
        cas: 3,
        chosen_cas: None,
        standing: Default::default(),
        value,
    };
    column.apply(&Change::Put { item, delta: &[] }).unwrap();
    assert_eq!(column.peek(b"k"), Some(item));
    let found = Keeper::new(limits(quota)).holes.take(&column, 100, 32, |_| true);
    assert_eq!(found, Some(extent::Extent::at(0, 100)));
}
