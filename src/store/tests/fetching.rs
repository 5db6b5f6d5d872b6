//! Stale marks, claims, chosen tokens and listings.

use super::*;

const VALUE: [u8; 100] = [7; 100];
const INVALIDATE: Invalidate = Invalidate {
    cas: Cas { expected: None, chosen: None },
    makes_stale: true,
    empty_with_flags: None,
    touch: None,
};

/// Runs a fetch, and checks that `would_win` foretold it and that it logged nothing else.
fn bid(rig: &mut Rig, key: &[u8], bid: Bid) -> Option<About> {
    let action = Action::Fetch(Fetch { bid: Some(bid), ..Fetch::default() });
    let (foretold, changes) =
        (rig.column.would_win(&Command { key, action }, rig.now), rig.mirror.changes);
    let outcome = rig.run(key, action).detach().unwrap();
    assert_eq!((outcome.win().is_some(), rig.mirror.changes > changes), (foretold, foretold));
    if let Outcome::Found { about, .. } = outcome { Some(about) } else { None }
}

fn standing(rig: &mut Rig, with: Bid) -> Option<(bool, Claim)> {
    bid(rig, b"k", with).map(|about| (about.is_stale, about.claim))
}

fn set_with_token(rig: &mut Rig, key: &[u8], token: u64) {
    let cas = Cas { expected: None, chosen: Some(token) };
    let set = Action::Store { mode: Mode::Set, cas, flags: 0, exptime: 0, value: &VALUE };
    assert_eq!(rig.run(key, set), Outcome::Stored { cas: token, len: 100 });
}

#[test]
fn marks_survive_takeover_and_end_with_a_new_value() {
    let (mut rig, plain) = (Rig::new(limits(1 << 20)), Bid::default());
    let cas = rig.set(b"k", &VALUE);
    assert_eq!(standing(&mut rig, plain), Some((false, Claim::Nobody)));
    rig.run(b"k", Action::Invalidate(INVALIDATE));
    for claim in [Claim::Caller, Claim::Another] {
        rig.take_over();
        assert_eq!(standing(&mut rig, plain), Some((true, claim)));
        rig.check_mirror();
    }
    assert!(bid(&mut rig, b"k", plain).unwrap().cas > cas);
    assert_eq!(rig.get(b"k").unwrap(), VALUE);
    rig.set(b"k", &VALUE);
    assert_eq!(standing(&mut rig, plain), Some((false, Claim::Nobody)));
}

#[test]
fn one_fetch_wins_an_item_that_is_missing_dead_or_due() {
    let mut rig = Rig::new(limits(1 << 20));
    let eager = Bid { vivify: Some(100), recache: Some(30), ..Bid::default() };
    let steps: [fn(&mut Rig); 4] = [
        |_| {},
        |rig| rig.wait(100),
        |rig| {
            rig.run(b"", Action::Flush { exptime: 5 });
            rig.wait(5);
        },
        |rig| _ = rig.run(b"k", store(Mode::Set, 29, &VALUE)),
    ];
    for step in steps {
        step(&mut rig);
        assert_eq!(standing(&mut rig, eager), Some((false, Claim::Caller)));
        assert_eq!(standing(&mut rig, eager), Some((false, Claim::Another)));
        assert_eq!(rig.column.len(), 1);
    }
    rig.run(b"k", store(Mode::Set, 30, &VALUE));
    assert_eq!(standing(&mut rig, eager), Some((false, Claim::Nobody)));
    rig.check_mirror();
}

#[test]
fn chosen_tokens_disturb_neither_flush_nor_later_tokens() {
    let mut rig = Rig::new(limits(1 << 20));
    let first = rig.set(b"plain", b"v");
    for token in [0, 1, first, u64::MAX] {
        set_with_token(&mut rig, b"k", token);
        rig.take_over();
        assert_eq!(bid(&mut rig, b"k", Bid::default()).unwrap().cas, token);
        rig.run(b"", Action::Flush { exptime: 0 });
        assert_eq!(rig.get(b"k"), None);
    }
    assert_eq!(rig.set(b"plain", b"v"), first + 5);
    assert!(rig.get(b"plain").is_some());
}

#[test]
fn invalidation_gives_and_takes_a_chosen_token() {
    let mut rig = Rig::new(limits(1 << 20));
    rig.set(b"k", &VALUE);
    for chosen in [Some(5), Some(6), None] {
        rig.run(
            b"k",
            Action::Invalidate(Invalidate { cas: Cas { expected: None, chosen }, ..INVALIDATE }),
        );
        assert_eq!(rig.column.peek(b"k").unwrap().chosen_cas, chosen);
        assert_eq!(rig.get(b"k").unwrap(), VALUE);
        rig.check_mirror();
    }
}

#[test]
fn a_listing_shows_each_live_item_in_small_batches_across_takeovers() {
    let mut rig = Rig::new(limits(1 << 20));
    (0..3000).for_each(|n| _ = rig.run(&key(n), store(Mode::Set, -(n as i64 % 2), b"v")));
    let (mut keys, mut position) = (Vec::new(), Position::default());
    while position.column == 0 {
        let outcome = rig.run(b"", Action::List(position));
        let Outcome::Listing { items, .. } = outcome else { panic!("{outcome:?}") };
        assert!(items.len() < 20 << 10);
        keys.extend(Listed::all(items).map(|item| item.key.to_vec()));
        position = position.after(&outcome).unwrap();
        rig.take_over();
    }
    keys.sort();
    assert_eq!(keys, (0..3000).step_by(2).map(key).collect::<Vec<_>>());
}
