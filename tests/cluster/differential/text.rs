//! Text and meta requests.

use super::{COUNTER_KEYS, Dice, EXPTIMES, LARGE_KEY, PAST, PLAIN_KEYS};

/// Decodes to a key that no other command can name.
const BASE64_KEY: &str = "ACAK/w==";

const MALFORMED: &[&str] = &[
    "",
    "GET a",
    "get",
    "frobnicate a",
    "set a 0 0",
    "set a x 0 1\r\nx",
    "set a 0 0 1\r\nxyz",
    "cas a 0 0 1",
    "delete a 1",
    "incr m -1",
    "touch a soon",
    "gat soon a",
    "stats frobnicate",
    "verbosity x",
    "mg",
    "me",
    "ms a",
    "ms a x",
    "ms a -1",
    "mg a v v",
    "mg a Y",
    "mg a Tsoon",
    "mg a Cx",
    "mg ! b",
    "md a Y",
    "ma m Dx",
    "ma m MX",
    "ms a 1 MX\r\nx",
    "ms a 1 MSS\r\nx",
    "ms a 1 Fx\r\nx",
    "ms a 1 q q\r\nx",
    "ms a 1 q\r\nxyz",
    "md a O12345678901234567890123456789012",
];

pub fn request(dice: &mut Dice) -> Vec<u8> {
    let line = match dice.rng.u32(..200) {
        0 => "flush_all".into(),
        1..5 => dice.pick(&["mn", "version", "verbosity 0"]).into(),
        5..15 => dice.pick(MALFORMED).into(),
        15..45 => store(dice),
        45..65 => retrieve(dice),
        65..85 => one_line(dice),
        85..130 => meta_get(dice),
        130..160 => meta_set(dice),
        160..180 => meta_delete(dice),
        180..195 => meta_count(dice),
        _ => base64(dice),
    };
    format!("{line}\r\n").into()
}

fn noreply(dice: &mut Dice) -> &'static str {
    if dice.one_in(5) { " noreply" } else { "" }
}

fn exptime(dice: &mut Dice) -> i64 {
    if dice.one_in(20) { -1 } else { dice.exptime().into() }
}

fn store(dice: &mut Dice) -> String {
    let key = dice.any_key();
    let verbs = ["set", "set", "add", "replace", "cas", "append", "prepend"];
    let verb = dice.pick(&verbs[..if PLAIN_KEYS.contains(&key) { 7 } else { 5 }]);
    let token = if verb == "cas" { format!(" {}", dice.token(key)) } else { String::new() };
    let (flags, exptime, value) = (dice.number() as u32, exptime(dice), dice.value(key));
    format!("{verb} {key} {flags} {exptime} {}{token}{}\r\n{value}", value.len(), noreply(dice))
}

fn retrieve(dice: &mut Dice) -> String {
    let mut line = dice.pick(&["get", "get", "gets", "gat", "gats"]).to_owned();
    if line.starts_with("gat") {
        line += &format!(" {}", exptime(dice));
    }
    (0..dice.rng.usize(1..5)).fold(line, |line, _| format!("{line} {}", dice.readable_key()))
}

fn one_line(dice: &mut Dice) -> String {
    let key = dice.any_key();
    let line = match dice.pick(&["delete", "touch", "incr", "decr"]) {
        "delete" => format!("delete {key}"),
        "touch" => format!("touch {key} {}", exptime(dice)),
        verb => format!("{verb} {key} {}", dice.number()),
    };
    line + noreply(dice)
}

/// Some of `offered` and of the flags that every verb takes, in any order.
fn flags(dice: &mut Dice, offered: &str) -> Vec<String> {
    let all = format!("k q O{} Pproxy {offered}", dice.number());
    let mut flags: Vec<_> =
        all.split_whitespace().filter(|_| dice.one_in(3)).map(String::from).collect();
    dice.rng.shuffle(&mut flags);
    // memcached reports no time to live for a new item until it has come to the `N`.
    if flags.iter().any(|flag| flag.starts_with('N')) {
        flags.sort_by_key(|flag| flag == "t");
    }
    flags
}

fn meta_get(dice: &mut Dice) -> String {
    let (key, touch, recache) =
        (dice.readable_key(), dice.pick(&EXPTIMES), dice.pick(&[0, 1500, 3000]));
    // No lifetime may equal an `R`: who wins would depend on when each server's clock ticks.
    let more = if key == LARGE_KEY { String::new() } else { format!("h N2500 R{recache}") };
    format!("mg {key} {}", flags(dice, &format!("v s f c t u T{touch} {more}")).join(" "))
}

fn meta_set(dice: &mut Dice) -> String {
    let key = dice.any_key();
    let is_plain = PLAIN_KEYS.contains(&key);
    let mode = dice.pick(if is_plain { &["S", "E", "R", "A", "P"] } else { &["S", "E", "R"] });
    let (token, client_flags, exptime) = (dice.token(key), dice.number() as u32, exptime(dice));
    let offered = format!(
        "c M{mode} C{token} F{client_flags} T{exptime} {}",
        if is_plain { "I" } else { "" }
    );
    let value = dice.value(key);
    format!("ms {key} {} {}\r\n{value}", value.len(), flags(dice, &offered).join(" "))
}

fn meta_delete(dice: &mut Dice) -> String {
    let key = dice.any_key();
    let stale = if PLAIN_KEYS.contains(&key) && dice.rng.bool() { "I " } else { "" };
    let offered = format!("C{} T{}", dice.token(key), dice.pick(&[0, 1000, 2000, PAST]));
    format!("md {key} {stale}{}", flags(dice, &offered).join(" "))
}

fn meta_count(dice: &mut Dice) -> String {
    let key = if dice.one_in(5) { dice.pick(&PLAIN_KEYS) } else { dice.pick(&COUNTER_KEYS) };
    let (mode, touch) = (dice.pick(&["I", "+", "D", "-"]), dice.pick(&EXPTIMES));
    let vivify = if COUNTER_KEYS.contains(&key) { "N3000" } else { "" };
    let offered = format!(
        "v t c M{mode} T{touch} {vivify} C{} D{} J{}",
        dice.token(key),
        dice.number(),
        dice.number()
    );
    let mut flags = flags(dice, &offered);
    if flags.iter().any(|flag| flag == vivify) {
        flags.retain(|flag| flag != "q");
    }
    // memcached loses the new time whenever the counter moves in its memory.
    let is_touched = flags.iter().any(|flag| flag.starts_with('T'));
    let again = if is_touched { format!("\r\ntouch {key} {touch} noreply") } else { String::new() };
    format!("ma {key} {}{again}", flags.join(" "))
}

fn base64(dice: &mut Dice) -> String {
    let (verb, rest) = dice.pick(&[("ms", "1 b k\r\nx"), ("mg", "k v b"), ("md", "b k")]);
    format!("{verb} {BASE64_KEY} {rest}")
}

/// The lines of the output, with tokens blanked and times to live rounded.
pub fn replies(output: &[u8]) -> Vec<String> {
    let tidy = |line: &str| {
        let mut words: Vec<_> = line.split(' ').map(String::from).collect();
        match (&*words[0].clone(), words.len()) {
            ("VERSION", _) => words.truncate(1),
            ("VALUE", 5) => words[4] = "#".into(),
            ("VA" | "HD", _) => words.iter_mut().for_each(tidy_flag),
            _ => {}
        }
        words.join(" ")
    };
    String::from_utf8_lossy(output).split("\r\n").map(tidy).collect()
}

fn tidy_flag(word: &mut String) {
    match word.split_at_checked(1).map(|(letter, rest)| (letter, rest.parse::<u64>())) {
        Some(("c", Ok(1..))) => *word = "c#".into(),
        Some(("t", Ok(secs))) => *word = format!("t{}", (secs + 250) / 500 * 500),
        _ => {}
    }
}
