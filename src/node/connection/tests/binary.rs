//! Binary requests that end a connection or have their bodies skipped.

use super::{MAX_VALUE_BYTES, check_with};

pub const NOOP: u8 = 0x0a;

fn packet(magic: u8, opcode: u8, status: u8, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let body = [extras, key, value].concat();
    let start = [magic, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, status];
    [&start[..], &(body.len() as u32).to_be_bytes(), b"opaq", &[0; 8], &body].concat()
}

pub fn request(opcode: u8, body: [&[u8]; 3]) -> Vec<u8> {
    packet(0x80, opcode, 0, body)
}

pub fn bare(opcode: u8) -> Vec<u8> {
    request(opcode, [b""; 3])
}

pub fn reply(opcode: u8, status: u8, text: &str) -> Vec<u8> {
    packet(0x81, opcode, status, [b"", b"", text.as_bytes()])
}

#[test]
fn useless_bodies_are_skipped() {
    let large = vec![0x80; MAX_VALUE_BYTES + 1];
    check_with(
        &Default::default(),
        &[
            (request(0x11, [&[0; 8], b"a key", b"v"]), vec![]),
            (request(0x50, [b"x", b"key", b"value"]), reply(0x50, 0x81, "Unknown command")),
            (request(0x21, [b"", b"PLAIN", b"\0a\0b"]), reply(0x21, 0x81, "Unknown command")),
            (request(0x11, [&[0; 8], b"a key", &large]), reply(0x11, 3, "Too large.")),
            (request(0x00, [b"", b"a key", b""]), reply(0x00, 1, "Not found")),
        ],
    );
}

#[test]
fn a_malformed_request_ends_the_connection() {
    let invalid = |opcode| reply(opcode, 4, "Invalid arguments");
    let mut short_body = request(0x00, [b"", b"key", b""]);
    short_body[11] = 2;
    for last in [
        (request(0x00, [b"", &[b'k'; 251], b""]), invalid(0x00)),
        (request(0x01, [&[0; 4], b"key", b"value"]), invalid(0x01)),
        (request(0x1c, [&[0; 4], b"key", b"value"]), invalid(0x1c)),
        (bare(0x04), invalid(0x04)),
        (short_body, reply(0x00, 0x81, "Unknown command")),
        (b"version\r\n".to_vec(), vec![]),
    ] {
        check_with(
            &Default::default(),
            &[(bare(NOOP), reply(NOOP, 0, "")), last, (bare(NOOP), vec![])],
        );
    }
}
