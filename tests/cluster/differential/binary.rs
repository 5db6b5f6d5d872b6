//! Binary requests.

use super::{COUNTER_KEYS, Dice, PLAIN_KEYS};

const HEADER_BYTES: usize = 24;
const VERSION: u8 = 0x0b;

#[derive(Default)]
struct Packet<'a> {
    opcode: u8,
    cas: u64,
    extras: &'a [u8],
    key: &'a str,
    value: &'a str,
}

impl Packet<'_> {
    fn bytes(&self, dice: &mut Dice) -> Vec<u8> {
        let body = [self.extras, self.key.as_bytes(), self.value.as_bytes()].concat();
        let start = [0x80, self.opcode, 0, self.key.len() as u8, self.extras.len() as u8, 0, 0, 0];
        let (len, opaque) = ((body.len() as u32).to_be_bytes(), dice.rng.u32(..).to_be_bytes());
        [&start[..], &len, &opaque, &self.cas.to_be_bytes(), &body].concat()
    }
}

pub fn request(dice: &mut Dice) -> Vec<u8> {
    let (key, exptime) = (dice.any_key(), dice.exptime().to_be_bytes());
    let cas = if dice.one_in(4) { dice.token(key) } else { 0 };
    let (blank, value) = (Packet::default(), dice.value(key));
    let flags_and_exptime = [dice.rng.u32(..).to_be_bytes(), exptime].concat();
    let creates = COUNTER_KEYS.contains(&key) && dice.rng.bool();
    let counter = [
        &dice.number().to_be_bytes()[..],
        &dice.number().to_be_bytes(),
        if creates { &exptime } else { &[0xff; 4] },
    ]
    .concat();
    let (opcodes, packet): (&[u8], _) = match dice.rng.u32(..200) {
        0 => (&[0x08, 0x18], blank),
        1..10 => (&[0x0a, VERSION, 0x1b, 0x20, 0x7f], blank),
        10 => (&[0x10], Packet { key: "frobnicate", ..blank }),
        11..60 => (&[0x00, 0x09, 0x0c, 0x0d], Packet { key: dice.readable_key(), ..blank }),
        60..80 => (
            &[0x1d, 0x1e, 0x23, 0x24],
            Packet { key: dice.readable_key(), extras: &exptime, ..blank },
        ),
        80..90 => (&[0x1c], Packet { key, extras: &exptime, ..blank }),
        90..105 => (&[0x04, 0x14], Packet { key, cas, ..blank }),
        105..130 => (&[0x05, 0x06, 0x15, 0x16], Packet { key, cas, extras: &counter, ..blank }),
        130..150 if PLAIN_KEYS.contains(&key) => {
            (&[0x0e, 0x0f, 0x19, 0x1a], Packet { key, cas, value: &value, ..blank })
        }
        _ => (
            &[0x01, 0x02, 0x03, 0x11, 0x12, 0x13],
            Packet { key, cas, extras: &flags_and_exptime, value: &value, ..blank },
        ),
    };
    Packet { opcode: dice.pick(opcodes), ..packet }.bytes(dice)
}

/// A no-op, a quit, or a request that lacks its key.
pub fn ending(dice: &mut Dice) -> Vec<u8> {
    Packet { opcode: dice.pick(&[0x0a, 0x07, 0x17, 0x00, 0x11, 0x05]), ..Packet::default() }
        .bytes(dice)
}

/// The packets of the output, with tokens and versions blanked.
pub fn replies(mut output: &[u8]) -> Vec<String> {
    let mut replies = Vec::new();
    while let Some(header) = output.split_off(..HEADER_BYTES) {
        let len = u32::from_be_bytes(header[8..12].try_into().unwrap());
        let body = output.split_off(..len as usize).expect("a packet is cut short");
        let body = if header[1] == VERSION { b"" } else { body };
        let (start, opaque, has_cas) = (&header[..8], &header[12..16], header[16..] != [0; 8]);
        replies.push(format!("{start:02x?} {opaque:02x?} CAS {has_cas} {}", body.escape_ascii()));
    }
    assert!(output.is_empty(), "a header is cut short");
    replies
}
