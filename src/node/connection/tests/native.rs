//! The native dialect's guards. The tests of the client cover what it does with good input.

use std::iter;

use serde_bytes::ByteBuf;

use super::{MAX_VALUE_BYTES, Rig};
use crate::frame;
use crate::native::{Call, PREFACE, Reply, Request, Write};
use crate::slots::Slots;

const HELLO: Request<'static> = Request::Hello { login: None };

fn encode(requests: &[Request<'_>]) -> Vec<u8> {
    let mut bytes = PREFACE.to_vec();
    requests.iter().for_each(|request| frame::write(request, &mut bytes));
    bytes
}

fn converse(input: &[u8], seed: u64) -> Vec<Reply<ByteBuf>> {
    let output = Rig::new(50, seed).converse(input, &mut fastrand::Rng::with_seed(seed));
    let mut rest = &output[..];
    iter::from_fn(|| frame::read_own(&mut rest)).collect()
}

#[test]
fn a_bad_request_is_refused_and_ends_the_connection() {
    let (get, value) = (|key| Request::Get { key, claim: None }, vec![0; MAX_VALUE_BYTES + 1]);
    let write = Write::Extend { is_prefix: false, value: &value };
    let write = Call::Write { session: 0, sequence: 0, confirmed: 0, write };
    let after_hello = |request| encode(&[HELLO, request, get(b"k")]);
    for (input, cause) in [
        (b"\xc0\x02\r\n".to_vec(), "another version"),
        (encode(&[get(b"k")]), "out of turn"),
        (after_hello(HELLO), "out of turn"),
        (after_hello(get(b"")), "out of bounds"),
        (after_hello(get(&[b'k'; 251])), "out of bounds"),
        (after_hello(Request::Call { key: b"k", call: write }), "out of bounds"),
        (
            after_hello(Request::Call {
                key: b"k",
                call: Call::Poll { session: 0, at: Slots::ALL },
            }),
            "bounds",
        ),
        ([&PREFACE[..], &[0, 0, 1, 0]].concat(), "too long"),
        ([&encode(&[HELLO])[..], &[1, 0, 0, 0, 99]].concat(), "does not decode"),
    ] {
        let replies = converse(&input, 1);
        assert!(
            matches!(replies.last(), Some(Reply::Refused(it)) if it.contains(cause)),
            "{replies:?}"
        );
    }
}

#[test]
fn damaged_input_draws_the_same_replies_however_it_is_cut() {
    let get = Request::Get { key: b"key", claim: Some(30) };
    let join =
        Request::Call { key: b"", call: Call::Join { at: Slots::one(7), nonce: 1, logger: None } };
    let input = encode(&[HELLO, get, join, Request::Chart { known: 1 }, get]);
    assert!(matches!(
        converse(&input, 0)[..],
        [Reply::Welcome(_), Reply::Won { .. }, _, Reply::Chart(_), Reply::Claimed { .. }]
    ));
    for at in 1..input.len() {
        let mut damaged = input.clone();
        damaged[at] ^= 1 << (at % 8);
        assert_eq!(converse(&damaged, 1), converse(&damaged, 2), "byte {at}");
    }
}
