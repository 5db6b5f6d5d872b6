//! Random commands against a plain map, which learns of evictions from the journal.

use super::*;

#[derive(Clone)]
struct Known {
    value: Vec<u8>,
    flags: u32,
    deadline: u32,
    cas: u64,
}

#[derive(Default)]
struct Model {
    items: BTreeMap<Vec<u8>, Known>,
    last_cas: u64,
    flush_at: Option<u32>,
}

impl Model {
    fn pass_time(&mut self, now_secs: u32) {
        if self.flush_at.take_if(|at| *at <= now_secs).is_some() {
            self.items.clear();
        }
        self.items.retain(|_, item| item.deadline == 0 || item.deadline > now_secs);
    }

    /// Checks an outcome, and updates the map by it.
    fn check(&mut self, key: &[u8], action: Action<'_>, outcome: Outcome<'_>, now_secs: u32) {
        let deadline = |exptime: i64| match exptime {
            ..0 => 1,
            0 => 0,
            _ => now_secs + exptime as u32,
        };
        let old = self.items.get(key).cloned();
        let expected = match (action, &old) {
            (Action::Flush { exptime }, _) => {
                self.flush_at = Some(now_secs + exptime as u32 - 1);
                Outcome::Done
            }
            (Action::Store { mode: Mode::Append | Mode::Prepend, .. }, None) => Outcome::NotStored,
            (Action::Store { cas: Cas { expected: Some(_), .. }, .. }, None) => Outcome::Miss,
            (Action::Store { cas, .. }, Some(old)) if !cas.allows(old.cas) => Outcome::Exists,
            (Action::Store { mode: Mode::Add, .. }, Some(_))
            | (Action::Store { mode: Mode::Replace, .. }, None) => Outcome::NotStored,
            (Action::Store { mode, cas, flags, exptime, value }, _) => {
                let new = match (mode, old.clone()) {
                    (Mode::Append, Some(old)) => {
                        Known { value: [&old.value, value].concat(), ..old }
                    }
                    (Mode::Prepend, Some(old)) => {
                        Known { value: [value, &old.value].concat(), ..old }
                    }
                    _ => {
                        Known { value: value.to_vec(), flags, deadline: deadline(exptime), cas: 0 }
                    }
                };
                if mode == Mode::Set && cas.expected.is_none() {
                    self.items.remove(key);
                }
                let len = new.value.len() as u32;
                self.save(key, new, outcome).map_or(outcome, |cas| Outcome::Stored { cas, len })
            }
            (_, None) => Outcome::Miss,
            (Action::Get { touch, .. }, Some(old)) => {
                let deadline = touch.map_or(old.deadline, deadline);
                self.items.insert(key.to_vec(), Known { deadline, ..old.clone() });
                Outcome::Hit { flags: old.flags, deadline, cas: old.cas, value: &old.value }
            }
            (Action::Touch { exptime }, Some(old)) => {
                self.items
                    .insert(key.to_vec(), Known { deadline: deadline(exptime), ..old.clone() });
                Outcome::Done
            }
            (Action::Delete { .. }, Some(_)) => {
                self.items.remove(key);
                Outcome::Done
            }
            (Action::Count(Count { is_down: false, by, .. }), Some(old)) => {
                self.count(key, old, outcome, now_secs, |value| value.wrapping_add(by))
            }
            (Action::Count(Count { by, .. }), Some(old)) => {
                self.count(key, old, outcome, now_secs, |value| value.saturating_sub(by))
            }
            _ => unreachable!("{action:?} is never drawn"),
        };
        assert_eq!(outcome, expected);
    }

    fn count<'a>(
        &mut self,
        key: &[u8],
        old: &Known,
        outcome: Outcome<'a>,
        now_secs: u32,
        step: impl Fn(u64) -> u64,
    ) -> Outcome<'a> {
        let text = String::from_utf8_lossy(&old.value);
        let number = text.split_whitespace().next().and_then(|word| word.parse().ok());
        let Some(value) = number.map(step) else { return Outcome::NotNumeric };
        let padded = format!("{value:<0$}", old.value.len()).into_bytes();
        let saved = self.save(key, Known { value: padded, ..old.clone() }, outcome);
        let ttl_secs = old.deadline.checked_sub(now_secs);
        saved.map_or(outcome, |cas| Outcome::Counter { value, cas, ttl_secs })
    }

    fn save(&mut self, key: &[u8], item: Known, outcome: Outcome<'_>) -> Option<u64> {
        let (Outcome::Stored { cas, .. } | Outcome::Counter { cas, .. }) = outcome else {
            assert_eq!(outcome, Outcome::OutOfMemory);
            return None;
        };
        assert!(cas > self.last_cas, "a token was reused");
        self.last_cas = cas;
        self.items.insert(key.to_vec(), Known { cas, ..item });
        Some(cas)
    }
}

fn random_value(rng: &mut fastrand::Rng, max_len: usize) -> Vec<u8> {
    let len = match rng.u8(..20) {
        0..3 => return rng.u32(..).to_string().into_bytes(),
        3..8 => rng.usize(..50),
        8..19 => rng.usize(..max_len / 8),
        _ => rng.usize(..max_len),
    };
    (0..len).map(|_| rng.u8(b'a'..=b'z')).collect()
}

fn random_action<'a>(rng: &mut fastrand::Rng, value: &'a [u8], token: u64) -> Action<'a> {
    let exptime = if rng.u8(..4) == 0 { rng.i64(-1..20) } else { 0 };
    let modes = [Mode::Set, Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend];
    match rng.u32(..1000) {
        0 => Action::Flush { exptime: rng.i64(0..5) },
        1..250 => Action::Get { touch: (rng.u8(..8) == 0).then_some(exptime), max_len: u32::MAX },
        250..300 => DELETE,
        300..340 => Action::Touch { exptime },
        340..380 => count(false, rng.u64(..)),
        380..420 => count(true, rng.u64(..1 << 32)),
        _ => Action::Store {
            mode: modes[rng.usize(..modes.len())],
            cas: Cas::expecting((rng.u8(..8) == 0).then(|| token + rng.u64(..2))),
            flags: rng.u32(..),
            exptime,
            value,
        },
    }
}

fn random_range(rng: &mut fastrand::Rng, len: usize) -> Range<usize> {
    let start = rng.usize(..len);
    if rng.bool() { start..rng.usize(start..=len) } else { 0..0 }
}

/// Returns how many live items were lost, and how many commands ran out of memory.
fn run(seed: u64, limits: Limits, max_len: usize, converts: bool) -> (usize, usize) {
    let mut rng = seeded(seed);
    let (mut rig, mut model) = (Rig::new(limits), Model::default());
    let (mut lost, mut refused) = (0, 0);
    for _ in 0..6000 {
        match rng.u32(..1000) {
            0..20 => rig.wait(1),
            20..30 => drop(rig.store().maintain()),
            30 => {
                rig.unconvert(0..0);
                rig.take_over();
            }
            31..40 if converts => {
                rig.mirror.frozen = random_range(&mut rng, rig.arena.len());
                rig.unconvert(random_range(&mut rng, rig.arena.len()));
            }
            _ => {}
        }
        let now_secs = rig.now.unix_secs();
        model.pass_time(now_secs);
        assert!(rig.mirror.removed.drain(..).all(|key| !model.items.contains_key(&key)));

        let number = rng.usize(..300);
        let key =
            [key(number), vec![b'k'; if number.is_multiple_of(10) { number % 239 } else { 0 }]]
                .concat();
        let value = random_value(&mut rng, max_len);
        let action = random_action(&mut rng, &value, model.items.get(&key).map_or(0, |i| i.cas));
        let is_converting = !rig.mirror.is_writable(0..rig.arena.len());
        match rig.try_run(&key, action) {
            Ok(outcome) => {
                if outcome == Outcome::OutOfMemory {
                    let len = value.len() + model.items.get(&key).map_or(0, |old| old.value.len());
                    assert!(!limits.evict || len as u64 > limits.quota_bytes * 9 / 10);
                    refused += 1;
                }
                model.check(&key, action, outcome, now_secs);
            }
            Err(blocked) => assert!(is_converting, "{blocked:?} for no reason"),
        }
        model.pass_time(now_secs);
        for key in rig.mirror.removed.drain(..).filter(|key| rig.column.peek(key).is_none()) {
            lost += usize::from(model.items.remove(&key).is_some());
        }
        rig.check_quota();
    }
    rig.unconvert(0..0);
    rig.check_mirror();
    (lost, refused)
}

#[test]
fn a_roomy_column_is_a_map() {
    for seed in 0..4 {
        assert_eq!(run(seed, limits(1 << 20), 4000, false), (0, 0));
    }
}

#[test]
fn a_roomy_column_loses_nothing_to_conversions() {
    for seed in 10..18 {
        assert_eq!(run(seed, limits(1 << 20), 4000, true), (0, 0));
    }
}

#[test]
fn a_full_column_is_a_map_but_for_its_evictions() {
    let mut lost = 0;
    for seed in 20..44 {
        let max_len = [400, 4000, 40_000][seed as usize % 3];
        lost += run(seed, limits(32 << 10), max_len, seed % 2 == 0).0;
    }
    assert!(lost > 10_000, "the column was seldom full");
}

#[test]
fn a_column_that_may_not_evict_refuses_instead() {
    for seed in 50..56 {
        let limits = Limits { evict: false, ..limits(32 << 10) };
        let (lost, refused) = run(seed, limits, 4000, seed % 2 == 0);
        assert!(lost == 0 && refused > 0, "{lost} lost, {refused} refused");
    }
}
