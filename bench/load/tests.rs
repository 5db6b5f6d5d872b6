//! The generator against a small cache on loopback, which can be made to misbehave.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use super::popularity::Popularity;
use super::wire::{Reply, Request};
use super::*;
use crate::bench::process::wait_until;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    FlipsABit,
    RefusesSets,
    HangsUp,
    /// Once, on a `get`.
    Stalls,
}

const STALL: Duration = Duration::from_millis(400);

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
    let mut fault = Some(fault);
    let (mut reader, mut line) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut line)? > 0 && fault != Some(Fault::HangsUp) {
        let reply = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["set", key, "0", "0", len] => {
                let mut value = vec![0; len.parse::<usize>().unwrap() + 2];
                reader.read_exact(&mut value)?;
                value[0] ^= u8::from(fault == Some(Fault::FlipsABit));
                stored.lock().unwrap().insert(key.into(), value);
                if fault == Some(Fault::RefusesSets) {
                    "SERVER_ERROR full\r\n"
                } else {
                    "STORED\r\n"
                }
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
        if line.starts_with("get") && fault.take_if(|it| *it == Fault::Stalls).is_some() {
            thread::sleep(STALL);
        }
        stream.write_all(&reply)?;
        line.clear();
    }
    Ok(())
}

fn config(servers: &[SocketAddr]) -> Config {
    let seed = 1;
    println!("seed {seed}");
    Config {
        connections: 5,
        threads: 2,
        depth: 16,
        keys: 101,
        read_share: 0.5,
        seed,
        warmup: Duration::ZERO,
        duration: Duration::from_millis(20),
        ..Config::on(servers)
    }
}

#[test]
fn each_key_is_preloaded_on_one_server_and_then_hits() {
    for sizes in ["0", "3", "100000", "0..9", "log:1..5000"] {
        let sizes = sizes.parse().unwrap();
        let ((first, on_first), (second, on_second)) =
            (start_cache(Fault::None), start_cache(Fault::None));
        let report = run(&Config { sizes, ..config(&[first, second]) }).unwrap();
        assert_eq!([on_first, on_second].map(|stored| stored.lock().unwrap().len()), [51, 50]);
        assert!(report.counts.hits > 0 && report.counts.stored > 0);
        assert_eq!(report.counts.hits + report.counts.stored, report.requests);
    }
}

#[test]
fn server_time_is_summed_over_the_servers() {
    let servers = [start_cache(Fault::None).0, start_cache(Fault::None).0];
    let report = run(&config(&servers)).unwrap();
    assert_eq!(report.server_cpu_us_per_request, Some(4e6 / report.requests as f64));
}

#[test]
fn a_faulty_server_fails_the_run() {
    for (fault, cause) in [
        (Fault::FlipsABit, "wrong value for key 00000064"),
        (Fault::RefusesSets, "101 of 101 requests were refused: SERVER_ERROR full"),
        (Fault::HangsUp, "server 127.0.0.1:"),
    ] {
        let error = format!("{:#}", run(&config(&[start_cache(fault).0])).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_preload_may_be_refused_only_as_far_as_allowed() {
    let servers = [start_cache(Fault::None).0, start_cache(Fault::RefusesSets).0];
    let preload = |refusable_share| {
        Generator::connect(&Config { refusable_share, ..config(&servers) })?.preload()
    };
    preload(0.5).unwrap();
    let error = format!("{:#}", preload(0.49).unwrap_err());
    assert!(error.contains("50 of 101 requests were refused"), "{error}");
}

/// A closed loop would send one request into the stall, and report one slow reply.
#[test]
fn at_a_fixed_rate_a_stall_counts_against_every_request_that_it_delays() {
    let config = Config {
        connections: 1,
        depth: 1,
        rate: Some(1000),
        read_share: 1.0,
        ..config(&[start_cache(Fault::Stalls).0])
    };
    let generator = Generator::connect(&config).unwrap();
    let until_answered =
        |running: &Running| wait_until("a reply", || Ok(running.signals.replies.load(Relaxed) > 0));
    let (tally, ()) = generator.mix("", 0, until_answered).unwrap();
    let delayed = tally.latency_ns.count_between(STALL.as_nanos() as u64 / 2, u64::MAX);
    assert!(delayed >= STALL.as_millis() as u64 / 2, "{delayed}");
}

#[test]
fn a_miss_is_refilled() {
    let (server, stored) = start_cache(Fault::None);
    let config = Config { refill: true, read_share: 1.0, keys: 10, ..config(&[server]) };
    let counts = Generator::connect(&config).unwrap().replay(10).unwrap();
    assert_eq!((counts.hits + counts.misses, counts.stored), (5 * 16 * 10, counts.misses));
    assert_eq!(stored.lock().unwrap().len(), 10);
}

#[test]
fn a_reply_counts_only_when_whole_and_right_in_every_byte() {
    for (protocol, request, [before, after]) in [
        (
            Protocol::Memcached { ttl_secs: 9 },
            "set 00000014000000a7 0 9 20\r\n",
            ["VALUE 00000014000000a7 0 20\r\n", "END\r\n"],
        ),
        (
            Protocol::Redis { replicas: 0 },
            "*3\r\n$3\r\nSET\r\n$16\r\n00000014000000a7\r\n$20\r\n",
            ["$20\r\n", ""],
        ),
    ] {
        let (items, get, mut set) = (Items::new(20.into(), protocol), Request::Get(0xa7), vec![]);
        items.write(Request::Set(0xa7), &mut set);
        let value = set.strip_prefix(request.as_bytes()).unwrap();
        let reply = [before.as_bytes(), value, after.as_bytes()].concat();

        assert_eq!(items.check(get, &reply).unwrap(), Some((Reply::Hit, &[][..])));
        for at in 0..reply.len() {
            assert_eq!(items.check(get, &reply[..at]).unwrap(), None);
            let mut wrong = reply.clone();
            wrong[at] ^= 1;
            assert!(items.check(get, &wrong).is_err(), "byte {at}");
        }
    }
}

#[test]
fn a_set_in_redis_counts_once_the_replicas_have_it() {
    let config = Config { depth: 2, read_share: 0.0, ..config(&[([127, 0, 0, 1], 0).into()]) };
    let (items, now) = (Items::new(1.into(), Protocol::Redis { replicas: 2 }), Instant::now());
    let requests = Requests::new(&config, 0, Phase::Mix { batches: 2, seed: 0 });
    let mut connection = Connection::new(&items, requests, false);
    let mut tally = Tally::new(now, config.duration);
    for (confirmations, is_enough) in [(b":2\r\n", true), (b":1\r\n", false)] {
        let stored = tally.counts.stored;
        connection.ask(now);
        assert!(connection.output.ends_with(b"\r\nWAIT 2 0\r\n"));
        connection.receive(b"+OK\r\n+OK\r\n", now, &mut tally).unwrap();
        assert_eq!(tally.counts.stored, stored);
        assert_eq!(connection.receive(confirmations, now, &mut tally).is_ok(), is_enough);
        assert_eq!(tally.counts.stored, 2);
    }
}

#[test]
fn sizes_are_spread_as_their_name_says() {
    for (name, median) in [("100", 100), ("1000..3000", 2000), ("log:10..100000", 1000)] {
        let sizes: Sizes = name.parse().unwrap();
        let mut drawn: Vec<_> = (0..20_000).map(|item| sizes.of(item)).collect();
        drawn.sort_unstable();
        assert!(drawn[10_000].abs_diff(median) <= median / 10, "{name}: {}", drawn[10_000]);
        assert_eq!(sizes.to_string(), name);
    }
    for bad in ["", "9..8", "log:0..8", "1..", "17000000"] {
        assert!(bad.parse::<Sizes>().is_err(), "{bad}");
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
