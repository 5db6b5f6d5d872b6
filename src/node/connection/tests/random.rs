//! Seeded streams of requests and garbage.

use fastrand::Rng;

use super::{Rig, assert_same, set};

const NAMES: &str = "get gets gat gats set add replace append prepend cas delete incr decr touch \
    flush_all verbosity version";
const WORDS: &str = "a b c 0 0 1 1 2 -1 +3 1.5 noreply 99999999999999999999 \r \0 \t";

fn pick<'a>(words: &'a str, rng: &mut Rng) -> &'a str {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

/// Mostly commands, of which many are malformed.
fn stream(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = Vec::new();
    for _ in 0..300 {
        let key = pick("a b c", rng);
        match rng.u8(..20) {
            0 => bytes.extend((0..rng.usize(..300)).map(|_| rng.u8(..))),
            1 => bytes.extend(set(key, 1 << rng.usize(..19)).bytes()),
            2 => bytes.extend(format!("set {key} 0 0 1\r\n7\r\n").bytes()),
            3..6 => bytes.extend(format!("get {key} {}\r\n", pick("a b c", rng)).bytes()),
            _ => {
                bytes.extend(pick(NAMES, rng).bytes());
                for _ in 0..rng.usize(..7) {
                    bytes.push(b' ');
                    bytes.extend(pick(WORDS, rng).bytes());
                }
                bytes.extend(pick("\r\n \r\n \n \r\n1\r\n", rng).bytes());
            }
        }
    }
    bytes
}

#[test]
fn replies_and_counts_depend_on_the_bytes_alone() {
    for seed in 0..300 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let input = stream(&mut rng);
        let mut plain = Rig::new(0, seed);
        plain.send(&input);
        let expected = plain.drain();

        let mut rig = Rig::new(rng.u8(..=100), seed);
        assert_same(&rig.converse(&input, &mut rng), expected, "");
        assert_eq!(rig.cache.counters, plain.cache.counters);
        assert!(rig.peak_bytes < 8 << 20, "{} bytes", rig.peak_bytes);
    }
}

#[test]
fn damaged_streams_end_cleanly_in_bounded_memory() {
    for seed in 0..300 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mut input = stream(&mut rng);
        for _ in 0..rng.usize(..input.len() / 20) {
            let at = rng.usize(..input.len());
            input[at] = if rng.bool() { rng.u8(..) } else { rng.choice(*b" \r\n09").unwrap() };
        }
        let mut rig = Rig::new(50, seed);
        rig.converse(&input, &mut rng);
        assert!(rig.peak_bytes < 8 << 20, "{} bytes", rig.peak_bytes);
    }
}
