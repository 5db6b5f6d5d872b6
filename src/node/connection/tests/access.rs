//! Authentication, and what else an operator can forbid.

use super::binary::{NOOP, bare, reply, request};
use super::{check_with, set};
use crate::node::connection::options::{ClientOptions, Credential, Protocol};

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated\r\n";
const WRONG: &str = "CLIENT_ERROR authentication failure\r\n";

fn guarded() -> ClientOptions {
    let credential = |(user, password): (&str, &str)| Credential {
        user: user.into(),
        password: password.into(),
    };
    ClientOptions {
        credentials: [("ann", "one"), ("bob", "two")].map(credential).into(),
        ..Default::default()
    }
}

#[test]
fn a_text_client_logs_in_by_set() {
    check_with(
        &guarded(),
        &[
            ("get k\r\n", UNAUTHENTICATED),
            ("mg k N0\r\n", UNAUTHENTICATED),
            ("flush_all noreply\r\n", UNAUTHENTICATED),
            ("stats\r\n", UNAUTHENTICATED),
            (&set("k", 3000), UNAUTHENTICATED),
            ("set k 0 0 3\r\nbob\r\n", "CLIENT_ERROR bad authentication token format\r\n"),
            ("set k 0 0 7\r\nbob one\r\n", WRONG),
            ("set k 0 0 7\r\nbo btwo\r\n", WRONG),
            ("set k 0 0 7\r\nbob two\r\n", "STORED\r\n"),
            ("get k\r\n", "END\r\n"),
        ],
    );
    check_with(&guarded(), &[(&*format!("get {:3000}", ""), "CLIENT_ERROR line too long\r\n")]);
}

#[test]
fn a_binary_client_logs_in_by_sasl_plain() {
    let denied = |opcode| reply(opcode, 0x20, "Auth failure.");
    let log_in = |mechanism, message| request(0x21, [b"", mechanism, message]);
    check_with(
        &guarded(),
        &[
            (bare(0x20), reply(0x20, 0, "PLAIN")),
            (log_in(b"CRAM-MD5", b"\0ann\0one"), denied(0x21)),
            (log_in(b"PLAIN", b"ann\0one"), denied(0x21)),
            (log_in(b"PLAIN", b"ann\0ann\0one"), reply(0x21, 0, "Authenticated")),
            (bare(NOOP), reply(NOOP, 0, "")),
        ],
    );
    check_with(
        &guarded(),
        &[
            (log_in(b"PLAIN", b"\0ann\0two"), denied(0x21)),
            (bare(NOOP), denied(NOOP)),
            (bare(0x20), vec![]),
        ],
    );
}

#[test]
fn flush_can_be_forbidden() {
    let options = ClientOptions { forbids_flush: true, ..Default::default() };
    let replies = "HD\r\nCLIENT_ERROR flush_all not allowed\r\nHD\r\n";
    check_with(&options, &[("ms k 0\r\n\r\nflush_all\r\nmg k\r\n", replies)]);
    check_with(&options, &[(bare(0x08), reply(0x08, 0x20, "Auth failure."))]);
}

#[test]
fn tokens_can_be_hidden() {
    check_with(
        &ClientOptions { hides_cas: true, ..Default::default() },
        &[
            ("ms k 1 c\r\nv\r\ngets k\r\n", "HD c0\r\nVALUE k 0 1 0\r\nv\r\nEND\r\n"),
            ("cas k 0 0 1 0\r\nw\r\n", "EXISTS\r\n"),
        ],
    );
}

#[test]
fn one_protocol_can_be_required() {
    let only = |protocol| ClientOptions { protocol, ..Default::default() };
    check_with(&only(Protocol::Binary), &[("version\r\n", "")]);
    check_with(&only(Protocol::Text), &[(b"\x80\r\n".to_vec(), b"ERROR\r\n".to_vec())]);
}
