//! The write log's bound, and restores that go wrong without its help.

use std::fs;
use std::time::Duration;

use xorcache::client::{Error, Expiry, Options, Value};

use super::files::Lone;
use super::site::Restartable;
use crate::harness::{Native, Request, wait_until};

const NEVER: Expiry = Expiry::Never;

#[test]
fn a_full_log_holds_writes_back_until_two_snapshots_have_trimmed_it() {
    let lone = Lone::start("");
    let options = Options::default().write_log(10_000).timeout(Duration::from_secs(2));
    let client = Native::with(lone.server.addr(0), options).unwrap();
    let set = |key: &str| client.run(client.set(key, &[0; 3000], NEVER)).map(drop);
    assert_eq!(["a", "a", "a", "a", "b", "c"].map(set), [const { Ok(()) }; 6]);
    lone.snapshot();
    assert_eq!((set("d"), lone.server.client(0).get("d")), (Err(Error::LogFull), None));
    assert!(client.log_usage().entries == 3 && client.log_usage().bytes <= 10_000);
    lone.snapshot();
    client.run(client.settle());
    assert_eq!((client.log_usage().bytes, set("d")), (0, Ok(())));
}

#[test]
fn a_replay_keeps_flags_deadlines_tokens_and_later_writes() {
    let mut lone = Lone::start("");
    let (client, mut stock) = (Native::logging(lone.server.addr(0)), lone.server.client(0));
    let keys = ["flagged", "padded", "extended", "evicted", "overwritten", "removed"];
    keys.iter().for_each(|key| stock.set(key, b"100"));
    lone.snapshot();
    client.run(async {
        client.set("overwritten", "native", NEVER).await.unwrap();
        client.set("removed", "native", NEVER).await.unwrap();
    });
    stock.set("overwritten", b"stock");
    stock.expect(Request::line("delete removed"), "DELETED");
    lone.snapshot();
    // To the client this is like an eviction: the snapshot has an item that its delete will miss.
    stock.expect(Request::line("delete evicted"), "DELETED");
    let hour = Expiry::After(Duration::from_secs(3600));
    let before = client.run(async {
        client.set("flagged", Value { bytes: b"v", flags: 9 }, hour).await.unwrap();
        client.decrement("padded", 95).await.unwrap();
        client.append("extended", "!").await.unwrap();
        client.touch("extended", hour).await.unwrap();
        assert_eq!(client.delete("evicted").await, Ok(false));
        client.get_many(&keys).await.unwrap()
    });
    lone.server.crash();
    lone.restart("");
    let reader = Native::connect(lone.server.addr(0));
    let gist = |items: Vec<Option<xorcache::client::Item>>| {
        Vec::from_iter(
            items
                .into_iter()
                .map(|it| it.map(|it| (it.value, it.flags, it.cas, it.expiry == NEVER))),
        )
    };
    assert_eq!(gist(reader.run(reader.get_many(&keys)).unwrap()), gist(before));
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_client_that_no_snapshot_lists_has_the_replay_wait() {
    let mut lone = Lone::start("");
    let client = Native::logging(lone.server.addr(0));
    client.run(client.set("k", "v", NEVER)).unwrap();
    lone.server.crash();
    assert_eq!(lone.restart("--replay-wait 5s").get("k").unwrap(), b"v");
}

#[test]
fn a_client_that_comes_late_believes_nothing_older_than_its_log() {
    let mut lone = Lone::start("");
    ["changed", "deleted", "rewritten"]
        .iter()
        .for_each(|key| lone.server.client(0).set(key, b"old"));
    lone.snapshot();
    let client = Native::logging(lone.server.addr(0));
    let set = |key, value| client.run(client.set(key, value, NEVER)).unwrap();
    _ = (set("changed", "new"), set("rewritten", "new"), set("added", "new"));
    client.run(client.delete("deleted")).unwrap();

    let paused = client.pause();
    lone.server.crash();
    let mut stock = lone.restart("");
    assert_eq!(stock.get("changed").unwrap(), b"old");
    stock.set("rewritten", b"newest");
    drop(paused);
    let items = client.run(client.get_many(&["deleted", "changed", "rewritten", "added"])).unwrap();
    let values = Vec::from_iter(items.iter().map(|item| item.as_ref().map(|it| &*it.value)));
    assert_eq!(values, [None, Some(&b"new"[..]), Some(b"newest"), None]);
    assert_eq!(stock.get("changed").unwrap(), b"new");
}

#[test]
fn a_snapshot_that_is_older_than_the_durable_mark_is_not_believed() {
    let mut lone = Lone::start("--snapshot-interval 50ms");
    let client = Native::logging(lone.server.addr(0));
    client.run(client.set("k", "ancient", NEVER)).unwrap();
    lone.snapshot();
    let ancient = crate::harness::wait_for("a file", || fs::read(lone.files().pop()?).ok());
    client.run(client.set("k", "trimmed", NEVER)).unwrap();
    client.run(client.settle());

    lone.server.crash();
    let files = lone.files();
    files.iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::write(&files[0], ancient).unwrap();
    let mut stock = lone.restart("");
    wait_until("the client's word", || stock.get("k").is_none());
    assert!(lone.server.process.stderr().contains("a client knows of later snapshots"));
}
