//! The generator against a small cache on loopback, which can be made to misbehave.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use super::popularity::Popularity;
use super::wire::{Reply, Request};
use super::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    FlipsABit,
    RefusesSets,
    HangsUp,
}

type Stored = Arc<Mutex<BTreeMap<String, Vec<u8>>>>;

fn start_cache(fault: Fault) -> (SocketAddr, Stored) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, stored) = (listener.local_addr().unwrap(), Stored::default());
    let shared = (stored.clone(), Arc::new(AtomicU32::new(7)));
    thread::spawn(move || {
        for stream in listener.incoming() {
            let (stored, clock) = shared.clone();
            thread::spawn(move || serve(&stream?, &stored, &clock, fault));
        }
    });
    (address, stored)
}

fn serve(
    mut stream: &TcpStream,
    stored: &Stored,
    clock: &AtomicU32,
    fault: Fault,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut reader, mut line) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut line)? > 0 && fault != Fault::HangsUp {
        let reply = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["set", key, "0", "0", len] => {
                let mut value = vec![0; len.parse::<usize>().unwrap() + 2];
                reader.read_exact(&mut value)?;
                value[0] ^= u8::from(fault == Fault::FlipsABit);
                stored.lock().unwrap().insert(key.into(), value);
                if fault == Fault::RefusesSets { "SERVER_ERROR full\r\n" } else { "STORED\r\n" }
                    .into()
            }
            ["get", key] => stored.lock().unwrap().get(key).map_or("END\r\n".into(), |value| {
                let header = format!("VALUE {key} 0 {}\r\n", value.len() - 2);
                [header.as_bytes(), value, b"END\r\n"].concat()
            }),
            ["stats"] => {
                // Each call finds one more second of each kind of time.
                let secs = clock.fetch_add(1, Ordering::Relaxed);
                format!("STAT rusage_user {secs}.0\r\nSTAT rusage_system {secs}.0\r\nEND\r\n")
                    .into()
            }
            _ => "ERROR\r\n".into(),
        };
        stream.write_all(&reply)?;
        line.clear();
    }
    Ok(())
}

fn config(servers: &[SocketAddr]) -> Config {
    let seed = 1;
    println!("seed {seed}");
    Config {
        servers: servers.to_vec(),
        connections: 5,
        threads: 2,
        depth: 16,
        keys: 101,
        value_bytes: 100,
        read_share: 0.5,
        zipf: None,
        preload: true,
        seed,
        warmup: Duration::ZERO,
        duration: Duration::from_millis(20),
        timeout: Duration::from_secs(60),
    }
}

#[test]
fn each_key_is_preloaded_on_one_server_and_then_hits() {
    for value_bytes in [0, 3, 100_000] {
        let ((first, on_first), (second, on_second)) =
            (start_cache(Fault::None), start_cache(Fault::None));
        let report = run(Config { value_bytes, ..config(&[first, second]) }).unwrap();
        assert_eq!([on_first, on_second].map(|stored| stored.lock().unwrap().len()), [51, 50]);
        assert!(report.counts.hits > 0 && report.counts.stored > 0);
        assert_eq!(report.counts.hits + report.counts.stored, report.requests);
    }
}

#[test]
fn server_time_is_summed_over_the_servers() {
    let servers = [start_cache(Fault::None).0, start_cache(Fault::None).0];
    let report = run(config(&servers)).unwrap();
    assert_eq!(report.server_cpu_us_per_request, Some(4e6 / report.requests as f64));
}

#[test]
fn a_faulty_server_fails_the_run() {
    for (fault, cause) in [
        (Fault::FlipsABit, "wrong value for key 00000064"),
        (Fault::RefusesSets, "the preload was refused: SERVER_ERROR full"),
        (Fault::HangsUp, "server 127.0.0.1:"),
    ] {
        let error = format!("{:#}", run(config(&[start_cache(fault).0])).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_reply_counts_only_when_whole_and_right_in_every_byte() {
    let (items, mut set) = (Items::new(20), Vec::new());
    items.write(Request::Set(7), &mut set);
    let value = set.strip_prefix(b"set 0000001400000007 0 0 20\r\n").unwrap();
    let reply = [b"VALUE 0000001400000007 0 20\r\n", value, b"END\r\n"].concat();

    assert_eq!(items.check(Request::Get(7), &reply).unwrap(), Some((Reply::Hit, &[][..])));
    for at in 0..reply.len() {
        assert_eq!(items.check(Request::Get(7), &reply[..at]).unwrap(), None);
        let mut wrong = reply.clone();
        wrong[at] ^= 1;
        assert!(items.check(Request::Get(7), &wrong).is_err(), "byte {at}");
    }
}

#[test]
fn ranks_are_drawn_as_often_as_their_weights_say() {
    const DRAWS: f64 = 100_000.0;
    let mut rng = fastrand::Rng::with_seed(1);
    println!("seed {}", rng.get_seed());
    for zipf in [None, Some(0.0), Some(0.99), Some(1.0), Some(4.0)] {
        let (popularity, mut counts) = (Popularity::new(10, zipf), [0.0; 10]);
        (0..DRAWS as u32).for_each(|_| counts[popularity.draw(&mut rng) as usize] += 1.0);
        let weights = (1..=10).map(|n| f64::from(n).powf(-zipf.unwrap_or(0.0)));
        let total: f64 = weights.clone().sum();
        for (count, weight) in counts.into_iter().zip(weights) {
            let expected = DRAWS * weight / total;
            assert!((count - expected).abs() < 4.0 * expected.sqrt(), "{zipf:?}: {counts:?}");
        }
    }
}
