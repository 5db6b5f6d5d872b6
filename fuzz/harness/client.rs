//! One client of a standalone node. The first input byte picks the options and the size of pieces.
//!
//! The client must get the same replies from one worker, given all bytes at once, as from two
//! workers that are given them in pieces, and both must come to an end.

use super::{START, define, node, worker};
use crate::cluster::View;
use crate::native::PREFACE;
use crate::node::connection::options::Credential;
use crate::node::{ClientOptions, Flow, Notice, Protocol, Worker};
use crate::output::Output;

const GROUPS: u16 = 2;

/// Fuzzes the text and meta commands.
pub fn text(input: &[u8]) {
    compare(Protocol::Text, input);
}

/// Fuzzes the binary protocol.
pub fn binary(input: &[u8]) {
    compare(Protocol::Binary, input);
}

/// Fuzzes the native protocol.
pub fn native(input: &[u8]) {
    compare(Protocol::Auto, input);
}

fn compare(protocol: Protocol, input: &[u8]) {
    let Some((&choices, bytes)) = input.split_first() else { return };
    let credential = Credential { user: b"u".into(), password: b"p".into() };
    let options = ClientOptions {
        credentials: (choices & 0x80 != 0).then_some(credential).into_iter().collect(),
        protocol,
        forbids_flush: choices & 0x40 != 0,
        hides_cas: choices & 0x20 != 0,
        ..ClientOptions::default()
    };
    // The native protocol tells how many workers there are.
    let (preface, cores) =
        if protocol == Protocol::Auto { (&PREFACE[..], 2) } else { (&[][..], 1) };
    let bytes = &[preface, bytes].concat();
    let whole = converse(bytes, usize::MAX, cores, &options);
    let pieces = converse(bytes, usize::from(choices & 0x1f) + 1, 2, &options);
    let has = |word: &[u8]| memchr::memmem::find(&whole, word).is_some();
    // These figures depend on how the bytes came.
    if !has(b"bytes_read") && !has(b":state") {
        assert_eq!(whole.escape_ascii().to_string(), pieces.escape_ascii().to_string());
    }
}

fn converse(bytes: &[u8], piece_len: usize, cores: u16, options: &ClientOptions) -> Vec<u8> {
    let (spec, me) = (define("copies:1", 1, GROUPS, 12 << 10), node(0));
    let mut workers: Vec<_> =
        (0..cores).map(|core| worker(me, &spec, core, cores, options.clone())).collect();
    for worker in &mut workers {
        (0..GROUPS)
            .for_each(|group| worker.handle(Notice::View(View::first(group.into(), &[me], 1))));
        worker.handle(Notice::Confirmed { asked_us: START.mono_us });
        worker.turn();
    }
    let stream = workers[0].open_client().expect("room for one client");
    let (mut pieces, mut output) = (bytes.chunks(piece_len), Vec::new());
    while workers[0].flow(stream) != Flow::Finished {
        let is_open = workers[0].flow(stream) == Flow::Open;
        match is_open.then(|| pieces.next()) {
            Some(Some(piece)) => workers[0].receive(stream, piece),
            Some(None) => workers[0].receive_end(stream),
            None => {}
        }
        let (is_busy, mut replies) = (turn(&mut workers), Output::default());
        workers[0].take_output(stream, &mut replies);
        let is_over = workers[0].flow(stream) == Flow::Finished;
        assert!(is_open || is_busy || is_over || !replies.is_empty(), "the connection is stuck");
        replies.drain_into(&mut output);
    }
    output
}

/// Gives each worker a turn, and says whether any had work.
fn turn(workers: &mut [Worker]) -> bool {
    let mut is_busy = false;
    for from in 0..workers.len() {
        is_busy |= workers[from].wake_at_us() == START.mono_us;
        workers[from].turn();
        for to in (0..workers.len()).filter(|&to| to != from) {
            let [sender, receiver] = workers.get_disjoint_mut([from, to]).expect("two workers");
            sender.send_to_core(to as u16, |notes| {
                is_busy = true;
                receiver.receive_from_core(from as u16, notes);
                notes.len()
            });
        }
    }
    is_busy
}
