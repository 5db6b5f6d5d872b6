//! Restores that go without a file, and clients whose timestamps are ahead of the clock.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::files::Lone;
use super::site::{Restartable, Site, WAIT};
use crate::harness::{Request, Server, logs};

/// The tags of the native protocol, whose client sends no timestamps but those it was given.
const HELLO: u8 = 0;
const CALL: u8 = 3;
const JOIN: u8 = 0;
const REPLAY: u8 = 2;
const ANSWER: u8 = 8;
const JOINED: u8 = 0;

fn exchange(stream: &mut TcpStream, request: impl Serialize) -> Vec<u8> {
    let mut buffer = [0; 256];
    let request = postcard::to_slice(&request, &mut buffer).unwrap();
    stream.write_all(&[&(request.len() as u32).to_le_bytes(), &*request].concat()).unwrap();
    let mut len = [0; 4];
    stream.read_exact(&mut len).unwrap();
    let mut reply = vec![0; u32::from_le_bytes(len) as usize];
    stream.read_exact(&mut reply).unwrap();
    reply
}

fn unix_us_in(lead: Duration) -> u64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap() + lead).as_micros() as u64
}

/// Replays a delete to a node of one column.
fn replay_ahead(addr: SocketAddr, lead: Duration) {
    let mut stream = TcpStream::connect(addr).unwrap();
    stream.write_all(b"\xc0\x01\r\n").unwrap();
    exchange(&mut stream, (HELLO, None::<()>));
    let joined = exchange(&mut stream, (CALL, "", JOIN, (0u16, 1u16), 0u64, None::<()>));
    let ((kind, session), _) = postcard::take_from_bytes::<([u8; 2], u64)>(&joined).unwrap();
    assert_eq!(kind, [ANSWER, JOINED]);
    let noted = exchange(&mut stream, (CALL, "any", REPLAY, session, unix_us_in(lead), None::<()>));
    assert_eq!(noted[0], ANSWER);
}

fn write_and_get_timestamp(lone: &Lone, value: &[u8]) -> u64 {
    let mut client = lone.server.client(0);
    client.set("k", value);
    client.call(Request::line("gets k")).into_item().unwrap().cas.unwrap()
}

#[test]
fn a_client_cannot_move_a_columns_clock_far_ahead() {
    let lone = Lone::start("");
    replay_ahead(lone.server.addr(0), Duration::from_secs(300 * 86_400));
    assert!(write_and_get_timestamp(&lone, b"v") < unix_us_in(Duration::ZERO));
}

#[test]
fn a_file_that_a_restore_went_without_does_not_outrank_later_ones() {
    let mut lone = Lone::start("");
    replay_ahead(lone.server.addr(0), Duration::from_secs(300));
    let old = write_and_get_timestamp(&lone, b"old");
    lone.server.stop();
    let skipped = lone.files().pop().unwrap();
    let bytes = fs::read(&skipped).unwrap();
    fs::remove_file(&skipped).unwrap();

    assert_eq!(lone.restart("").get("k"), None);
    assert!(write_and_get_timestamp(&lone, b"new") < old, "the file's mark is not ahead");
    lone.server.stop();
    fs::write(&skipped, bytes).unwrap();
    assert_eq!(lone.restart("").get("k").as_deref(), Some(&b"new"[..]));

    (0..3).for_each(|_| lone.snapshot());
    crate::harness::wait_until("the file to be replaced", || !skipped.exists());
}

#[test]
fn a_missing_file_is_named_and_counted() {
    let mut lone = Lone::start("");
    lone.server.client(0).set("k", b"old");
    lone.snapshot();
    lone.server.client(0).set("k", b"new");
    lone.server.stop();
    let newest = lone.files().pop().unwrap();
    fs::remove_file(&newest).unwrap();

    assert_eq!(lone.restart("").get("k").unwrap(), b"old");
    assert!(lone.server.process.stderr().contains(&format!("the snapshot {newest:?} is missing")));
    logs(&lone.server.process, "the restore may have lost keys");
    let figures = ["snapshots_missing", "restores_incomplete", "restore_empty_slots"];
    assert_eq!(figures.map(|name| lone.server.total(name)), [1, 1, 0]);

    lone.server.stop();
    lone.restart("");
    assert_eq!(figures.map(|name| lone.server.total(name)), [0, 0, 0]);
}

#[test]
fn a_missing_directory_is_named_and_counted() {
    let mut site = Site::<Server>::start(WAIT);
    site.cluster.stop();
    let directory = site.files("snapshot")[0].parent().unwrap().to_owned();
    fs::remove_dir_all(&directory).unwrap();

    site.restart(WAIT);
    site.wait_restored();
    assert!(site.process.stderr().contains(&format!("the data directory {directory:?} is new")));
    logs(&site.process, "the restore may have lost keys");
    assert!(site.total("restores_incomplete") > 0);
    assert!((1..16_384).contains(&site.total("restore_empty_slots")));
}

#[test]
fn items_that_do_not_fit_are_named_and_counted() {
    for (flags, value_bytes) in [("-M -m 64", 500_000), ("-m 256 -I 64k", 100_000)] {
        let mut lone = Lone::start("-m 256");
        let (mut client, keys) = (lone.server.client(0), (0..200).map(|key| format!("k{key}")));
        keys.clone().for_each(|key| client.set(&key, &vec![b'v'; value_bytes]));
        lone.server.stop();

        let mut client = lone.restart(flags);
        let left_out = keys.filter(|key| client.get(key).is_none()).count();
        logs(&lone.server.process, &format!("has left out {left_out} items that do not fit"));
        assert_eq!(lone.server.total("restores_incomplete"), 1, "{flags}");
    }
}
