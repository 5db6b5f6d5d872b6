//! One suite for both transports. `make test-rdma` runs the part that needs a device.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::*;
use crate::output::Loan;
use crate::sys::net;

/// Turns a hang into a failure.
const PATIENCE_US: u64 = 60_000_000;
/// Several times the ring, and no multiple of it.
const LARGE_BYTES: usize = (3 << 20) + 12_345;
const LINK: Stream = Stream::Peer(0);

/// A worker with one link.
pub struct End {
    network: Network,
    address: SocketAddr,
    pub input: Vec<u8>,
    output: Vec<u8>,
    /// The most that one send takes.
    piece_bytes: usize,
    is_busy: bool,
    is_up: bool,
    /// Why the link last ended.
    pub end: Option<String>,
}

impl End {
    pub fn new(transport: Transport) -> End {
        let ip: IpAddr = match transport {
            Transport::Tcp => Ipv4Addr::LOCALHOST.into(),
            _ => device_ip(),
        };
        End::at(ip, transport)
    }

    fn at(ip: IpAddr, transport: Transport) -> End {
        // rdma_cm has ports of its own, so TCP cannot tell which of them are free.
        static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
        let port = if ip.is_loopback() { 0 } else { NEXT_PORT.fetch_add(1, Relaxed) };
        let listener = net::listen((ip, port).into()).unwrap();
        let address = listener.local_addr().unwrap();
        let port = PeerPort::open(vec![listener], transport).unwrap().remove(0);
        let mut network = Network::new(Arc::new(Doorbell::new().unwrap())).unwrap();
        network.listen_for_peers(port, PATIENCE_US / 8).unwrap();
        let (input, output, is_busy, is_up, end) = Default::default();
        End { network, address, input, output, piece_bytes: usize::MAX, is_busy, is_up, end }
    }

    #[cfg(feature = "rdma")]
    pub fn fabric(&mut self) -> &mut Fabric {
        self.network.fabric.as_mut().unwrap()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
        while self.is_up && !self.is_busy && !self.output.is_empty() {
            let len_bytes = self.output.len().min(self.piece_bytes);
            let piece = std::rc::Rc::new(Vec::from_iter(self.output.drain(..len_bytes)));
            let fill = |into: &mut Output| {
                // Both transports must carry loans, which only large pieces have.
                let own_bytes = piece.len().min(1000);
                into.bytes.extend_from_slice(&piece[..own_bytes]);
                if own_bytes < len_bytes {
                    into.lend(Loan { buffer: piece, range: own_bytes..len_bytes });
                }
            };
            self.is_busy = self.network.send(LINK, fill);
        }
    }

    fn turn(&mut self, until_us: u64) {
        self.network.wait(until_us).unwrap();
        self.network.accept_rdma(|| Some(LINK));
        while let Some(event) = self.network.next_event() {
            match event {
                Event::Accepted(_, socket) => {
                    self.network.adopt(socket, LINK);
                    (self.is_up, self.is_busy) = (true, false);
                }
                Event::Writable(_) => (self.is_up, self.is_busy) = (true, false),
                Event::Received(_, bytes) => self.input.extend_from_slice(bytes),
                Event::Ended(_) | Event::HungUp(_) => self.close("ended".to_owned()),
                Event::Failed(_, error) => self.close(error.to_string()),
            }
        }
        self.send(&[]);
    }

    fn close(&mut self, cause: String) {
        self.network.close(LINK);
        self.output.clear();
        (self.is_up, self.end) = (false, Some(cause));
    }

    /// Sleeps between turns, so that only the transport's own wake-ups can get it there.
    #[track_caller]
    fn sleep_until(&mut self, is_done: impl Fn(&End) -> bool) {
        let deadline_us = clock::mono_us() + PATIENCE_US;
        while !is_done(self) {
            self.turn(deadline_us);
            assert!(clock::mono_us() < deadline_us, "never woken; ended by {:?}", self.end);
        }
    }
}

fn device_ip() -> IpAddr {
    let ip = std::env::var("XORCACHE_RDMA_IP").ok().and_then(|ip| ip.parse().ok());
    ip.expect("XORCACHE_RDMA_IP must be the address of an RDMA device")
}

#[track_caller]
pub fn run_until(ends: &mut [End; 2], is_done: impl Fn(&[End; 2]) -> bool) {
    let deadline_us = clock::mono_us() + PATIENCE_US;
    while !is_done(ends) {
        ends.iter_mut().for_each(|end| end.turn(clock::mono_us() + 200));
        let causes = ends.each_ref().map(|end| &end.end);
        assert!(clock::mono_us() < deadline_us, "stuck; ended by {causes:?}");
    }
}

fn connect(ends: &mut [End; 2]) {
    ends.iter_mut().for_each(|end| end.end = None);
    let address = ends[1].address;
    ends[0].network.dial(LINK, address);
    run_until(ends, |ends| ends.iter().all(|end| end.is_up));
}

pub fn linked(transport: Transport) -> [End; 2] {
    let mut ends = [transport; 2].map(End::new);
    connect(&mut ends);
    assert!(ends.iter().all(|end| end.network.is_rdma(LINK) == (transport != Transport::Tcp)));
    ends
}

fn random_bytes(seed: u64, len_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; len_bytes];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Each end sends before either listens.
fn post(ends: &mut [End; 2], lens_bytes: [usize; 2]) -> [Vec<u8>; 2] {
    [0, 1].map(|at| {
        let bytes = random_bytes((lens_bytes[at] + at) as u64, lens_bytes[at]);
        ends[at].send(&bytes);
        bytes
    })
}

#[track_caller]
fn expect(ends: &mut [End; 2], sent: &[Vec<u8>; 2]) {
    run_until(ends, |[a, b]| b.input.len() >= sent[0].len() && a.input.len() >= sent[1].len());
    assert!(ends[1].input == sent[0] && ends[0].input == sent[1], "the bytes differ");
    ends.iter_mut().for_each(|end| end.input.clear());
}

#[track_caller]
pub fn exchange(ends: &mut [End; 2], lens_bytes: [usize; 2]) {
    let sent = post(ends, lens_bytes);
    expect(ends, &sent);
}

fn frames_of_every_size_wrap_around(transport: Transport) {
    let (mut ends, mut total_bytes) = (linked(transport), 0);
    for round in 0.. {
        let len_bytes = (1 << (round % 18)) + round;
        exchange(&mut ends, [len_bytes, round]);
        total_bytes += len_bytes;
        if total_bytes > LARGE_BYTES {
            break;
        }
    }
}

fn a_frame_may_be_larger_than_the_ring(transport: Transport) {
    exchange(&mut linked(transport), [LARGE_BYTES, 0]);
}

/// Tiny sends use up the receives, and large ones the ring.
fn both_ends_may_run_out_of_credits_at_once(transport: Transport) {
    let mut ends = linked(transport);
    for (piece_bytes, len_bytes) in [(1, 1000), (100_000, LARGE_BYTES)] {
        ends.iter_mut().for_each(|end| end.piece_bytes = piece_bytes);
        let sent = post(&mut ends, [len_bytes; 2]);
        assert!(ends.iter().all(|end| end.is_busy && !end.output.is_empty()));
        expect(&mut ends, &sent);
    }
}

fn a_dead_peer_ends_the_link_and_cannot_be_dialled(transport: Transport) {
    let mut ends = linked(transport);
    post(&mut ends, [LARGE_BYTES; 2]);
    let [mut survivor, dead] = ends;
    let address = dead.address;
    drop(dead);
    survivor.sleep_until(|end| end.end.is_some());
    survivor.end = None;
    survivor.network.dial(LINK, address);
    survivor.sleep_until(|end| end.end.is_some());
}

fn a_link_cut_in_mid_stream_delivers_a_prefix_and_reconnects(transport: Transport) {
    let mut ends = linked(transport);
    for cutter in [0, 1, 0] {
        let sent = post(&mut ends, [LARGE_BYTES; 2]);
        run_until(&mut ends, |ends| !ends[cutter].input.is_empty());
        ends[cutter].close("cut".to_owned());
        run_until(&mut ends, |ends| ends.iter().all(|end| !end.is_up));
        assert!(sent[0].starts_with(&ends[1].input) && sent[1].starts_with(&ends[0].input));
        ends.iter_mut().for_each(|end| end.input.clear());
        connect(&mut ends);
        exchange(&mut ends, [5000, 7]);
    }
}

fn a_finished_link_delivers_its_last_bytes(transport: Transport) {
    let mut ends = linked(transport);
    let [sent, _] = post(&mut ends, [200_000, 0]);
    run_until(&mut ends, |[sender, _]| !sender.is_busy);
    ends[0].network.finish(LINK);
    run_until(&mut ends, |[_, receiver]| receiver.end.is_some());
    assert!(ends[1].input == sent);
}

fn a_sleeper_wakes_for_every_message_and_for_nothing_else(transport: Transport) {
    const ROUNDS: usize = 300;
    let mut echo = End::new(transport);
    let address = echo.address;
    let caller = thread::spawn(move || {
        let mut end = End::new(transport);
        end.network.dial(LINK, address);
        for round in 1..=ROUNDS {
            end.send(b"?");
            end.sleep_until(|end| end.input.len() == round);
        }
        let (idle_until_us, mut turns) = (clock::mono_us() + 300_000, 0);
        while clock::mono_us() < idle_until_us {
            end.turn(idle_until_us);
            turns += 1;
        }
        assert!(turns < 10, "an idle link woke its worker {turns} times");
    });
    for round in 1..=ROUNDS {
        echo.sleep_until(|end| end.input.len() == round);
        echo.send(b"!");
    }
    echo.sleep_until(|end| end.end.is_some());
    caller.join().unwrap();
}

macro_rules! suite {
    ($($test:ident,)*) => {
        mod tcp {
            $(#[test]
            fn $test() {
                super::$test(super::Transport::Tcp);
            })*
        }

        #[cfg(feature = "rdma")]
        mod rdma {
            $(#[test]
            #[ignore = "needs an RDMA device: make test-rdma"]
            fn $test() {
                super::$test(super::Transport::Rdma);
            })*
        }
    };
}

suite! {
    frames_of_every_size_wrap_around,
    a_frame_may_be_larger_than_the_ring,
    both_ends_may_run_out_of_credits_at_once,
    a_dead_peer_ends_the_link_and_cannot_be_dialled,
    a_link_cut_in_mid_stream_delivers_a_prefix_and_reconnects,
    a_finished_link_delivers_its_last_bytes,
    a_sleeper_wakes_for_every_message_and_for_nothing_else,
}

#[cfg(feature = "rdma")]
#[test]
#[ignore = "needs an RDMA device: make test-rdma"]
fn auto_takes_rdma_only_where_both_ends_have_it() {
    use Transport::{Auto, Rdma, Tcp};
    for pair in [[Auto, Auto], [Auto, Rdma], [Rdma, Auto], [Auto, Tcp], [Tcp, Auto]] {
        let mut ends = pair.map(|transport| End::at(device_ip(), transport));
        connect(&mut ends);
        assert!(
            ends.iter().all(|end| end.network.is_rdma(LINK) != pair.contains(&Tcp)),
            "{pair:?}"
        );
        exchange(&mut ends, [100, 100]);
    }
}
