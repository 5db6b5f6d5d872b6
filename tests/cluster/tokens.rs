//! Of all the clients that race for an item, one wins it, whatever nodes fail meanwhile.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use crate::harness::{Client, Request, Server};

const BATCH: usize = 100;
/// Even keys below this are stale before the race. All others are missing.
const STALE_KEYS: usize = 20_000;

fn value(key: usize) -> String {
    if key.is_multiple_of(2) && key < STALE_KEYS { format!("{key:060}") } else { String::new() }
}

/// Fetches a batch of keys, checks the replies, and returns the keys won.
fn race(client: &mut Client, batch: usize) -> Vec<usize> {
    let keys = batch * BATCH..(batch + 1) * BATCH;
    client.send(
        keys.clone().map(|key| format!("mg {key} v N1000\r\n")).collect::<String>().as_bytes(),
    );
    let wins = |&key: &usize| {
        let (line, value) = (client.read_line(), value(key));
        let (won, lost) =
            if value.is_empty() { ("VA 0 W", "VA 0 Z") } else { ("VA 60 X W", "VA 60 Z X") };
        assert!(line == won || line == lost, "key {key}: {line}");
        assert_eq!(client.read_line(), value);
        line == won
    };
    keys.filter(wins).collect()
}

#[test]
fn each_item_is_won_once_across_failovers() {
    let mut server = Server::cluster(6, "");
    let make_stale = |key| {
        [
            Request::set(&format!("{key}"), value(key).as_bytes()),
            Request::line(format!("md {key} I")),
        ]
    };
    let replies = server.client(0).pipeline((0..STALE_KEYS).step_by(2).flat_map(make_stale));
    assert!(replies.iter().all(|reply| reply.is("STORED") || reply.is("HD")));

    let (batches, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let racer = |node| {
        let (mut client, mut won) = (server.client(node), Vec::new());
        for batch in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            won.extend(race(&mut client, batch));
            batches.fetch_max(batch + 1, Ordering::Relaxed);
        }
        won
    };
    let mut won: Vec<usize> = thread::scope(|scope| {
        let racers = [0, 1, 2, 3].map(|node| scope.spawn(move || racer(node)));
        let advance = || {
            let goal = batches.load(Ordering::Relaxed) + 30;
            let has_failed = || racers.iter().any(|racer| racer.is_finished());
            while batches.load(Ordering::Relaxed) < goal && !has_failed() {
                thread::sleep(Duration::from_millis(1));
            }
        };
        for (victim, failures) in [(4, 2), (5, 1)] {
            advance();
            server.wait_tolerating(failures);
            server.kill(&[victim]);
        }
        advance();
        is_over.store(true, Ordering::Relaxed);
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    won.sort();
    let batches = batches.into_inner();
    let wrong = (0..batches * BATCH).find(|&key| won.get(key) != Some(&key));
    assert_eq!((wrong, won.len()), (None, batches * BATCH), "a key has no winner, or two");

    // The new nodes have the marks from index copies.
    [4, 5].into_iter().for_each(|node| server.wait_restarted(node));
    server.wait_settled(2);
    let mut client = server.client(4);
    (0..batches).for_each(|batch| assert_eq!(race(&mut client, batch), [0_usize; 0]));
}
