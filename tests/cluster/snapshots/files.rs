//! A standalone node, and files that are old, damaged, or have no room.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use super::site::{Restartable, files};
use crate::harness::{Client, Process, Request, Sandbox, Scratch, Server, Signal};

const FIXTURE: &[u8] = include_bytes!("../../fixtures/format-1.snapshot");

/// A node of one column.
pub struct Lone {
    pub server: Server,
    data: Scratch,
}

impl Lone {
    pub fn start(flags: &str) -> Self {
        let data = Scratch::create();
        Lone { server: Server::standalone(&Self::flags(&data, flags)), data }
    }

    fn flags(data: &Scratch, flags: &str) -> String {
        format!("-t 1 --replay-wait 10ms --data-dir {} {flags}", data.path("").display())
    }

    pub fn snapshot(&self) {
        Process::succeed(&format!("snapshot --admin {}", self.server.ports[0].admin));
    }

    pub fn files(&self) -> Vec<PathBuf> {
        files(&self.data.path(""), "snapshot")
    }

    pub fn restart(&mut self, flags: &str) -> Client {
        self.server.relaunch(1, &format!("serve {}", Self::flags(&self.data, flags)));
        self.server.process.wait_ready();
        self.server.client(0)
    }
}

#[test]
fn a_damaged_snapshot_is_refused_by_name_and_left_alone() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, &str); 3] = [
        (|bytes| bytes.truncate(bytes.len() / 2), "it is truncated"),
        (|bytes| bytes[40] ^= 1, "the block at byte 20 is damaged"),
        (|bytes| bytes[18] = 3, "it has format 3, and this release reads formats 1 to 2"),
    ];
    let mut lone = Lone::start("");
    let mut damaged = Vec::new();
    for (damage, cause) in damages {
        for value in ["old", "good", "spoilt"] {
            lone.server.client(0).set("k", format!("{value} {cause}").as_bytes());
            lone.snapshot();
        }
        lone.server.crash();
        let newest = lone.files().pop().unwrap();
        let mut bytes = fs::read(&newest).unwrap();
        damage(&mut bytes);
        fs::write(&newest, &bytes).unwrap();

        assert_eq!(lone.restart("").get("k").unwrap(), format!("good {cause}").as_bytes());
        let refusal = format!("refusing the snapshot {newest:?}, and leaving it as it is: {cause}");
        assert!(lone.server.process.stderr().contains(&refusal));
        assert!(lone.server.total("snapshots_refused") > 0);
        damaged.push((newest, bytes));
    }
    (0..3).for_each(|_| lone.snapshot());
    crate::harness::wait_until("old snapshots to go", || lone.files().len() == damaged.len() + 2);
    assert!(damaged.iter().all(|(path, bytes)| fs::read(path).unwrap() == *bytes));
}

/// A release that writes another format must go on passing this.
#[test]
fn a_snapshot_of_format_1_opens() {
    let mut lone = Lone::start("");
    lone.server.stop();
    lone.files().into_iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::write(lone.data.path("any name.snapshot"), FIXTURE).unwrap();
    let mut client = lone.restart("-t 3");
    assert_eq!(client.stats().number("curr_items"), 4, "the expired item is skipped");
    let long = "long ".repeat(20);
    for (key, expected) in [
        ("plain", "VA 5 f0 c1700000000000001 t-1\r\nhello\r\n".to_owned()),
        ("long", format!("VA 100 f4294967295 c1700000000000002 t-1\r\n{long}\r\n")),
        ("chosen", "VA 0 f0 c42 t-1\r\n\r\n".to_owned()),
        ("stale", "VA 3 f0 c1700000000000004 t-1 X W\r\nold\r\n".to_owned()),
        ("expired", "EN\r\n".to_owned()),
    ] {
        client.send(format!("mg {key} v f c t\r\nmn\r\n").as_bytes());
        assert_eq!(client.read_until("MN\r\n"), expected);
    }
}

#[test]
fn a_flush_holds_across_a_restore_even_if_it_was_delayed() {
    let mut lone = Lone::start("");
    let mut client = lone.server.client(0);
    client.set("flushed", b"v");
    client.expect(Request::line("flush_all"), "OK");
    client.set("doomed", b"v");
    client.expect(Request::line("flush_all 3"), "OK");
    lone.server.stop();
    assert_eq!(lone.restart("").get("flushed"), None);
    lone.server.crash();
    let mut client = lone.restart("");
    crate::harness::wait_until("the delayed flush", || client.get("doomed").is_none());
    lone.server.crash();
    assert_eq!(lone.restart("").get("doomed"), None);
}

#[test]
fn a_directory_serves_one_process_and_the_flags_need_one() {
    let lone = Lone::start("");
    let refusal = |flags: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_xorcache"));
        let port = lone.server.sandbox.addr(1).port().to_string();
        let mut process =
            Process::spawn(command.args(["serve", "-p", &port]).args(flags.split(' ')));
        (process.wait_exit(), process.stderr())
    };
    let (status, said) = refusal(&Lone::flags(&lone.data, "-v"));
    assert!(status == Some(1) && said.contains("another process keeps its snapshots in"), "{said}");
    let (status, said) = refusal("--snapshot-interval 5s");
    assert!(status == Some(2) && said.contains("need --data-dir"), "{said}");
}

/// The node has a small file system of its own, in a mount namespace.
#[test]
fn a_full_disk_fails_the_snapshot_and_the_cache_goes_on() {
    let (sandbox, scratch) = (Sandbox::acquire(), Scratch::create());
    let (disk, secret) = (scratch.path("disk"), scratch.path("secret"));
    fs::create_dir(&disk).unwrap();
    fs::write(&secret, "a secret that is long enough").unwrap();
    fs::set_permissions(&secret, fs::Permissions::from_mode(0o600)).unwrap();
    let script = r#"mount -t tmpfs -o size=256k tmpfs "$1" &&
        exec "$0" serve -t 1 --data-dir "$1" --secret-file "$2" -p "$3""#;
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_xorcache"),
    ]);
    let mut node =
        Process::spawn(command.arg(disk).arg(&secret).arg(sandbox.addr(0).port().to_string()));
    node.wait_ready();
    let order =
        format!("snapshot --admin {} --secret-file {}", sandbox.addr(100), secret.display());

    let mut client = Client::connect(sandbox.addr(0));
    client.set("large", &[7; 300_000]);
    let mut failed =
        Process::spawn(Command::new(env!("CARGO_BIN_EXE_xorcache")).args(order.split(' ')));
    assert_eq!(failed.wait_exit(), Some(1));
    assert!(failed.stderr().contains("slots 0-16383") && node.stderr().contains("No space left"));
    assert_eq!(client.stats().number("snapshot_failures"), 1);
    assert_eq!(client.get("large").unwrap().len(), 300_000);

    // The failed file has given its space back.
    client.set("large", &[7; 200_000]);
    Process::succeed(&order);
    node.signal(Signal::TERM);
    assert_eq!(node.wait_exit(), Some(1), "there is no room for the last snapshot");
}
