//! The reactor against real loopback sockets.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::rc::Rc;
use std::thread;
use std::time::Instant;

use super::*;
use crate::output::Loan;

/// A reactor whose tags are positions in `seen`.
struct Bench {
    reactor: Reactor<usize>,
    address: SocketAddr,
    accepted: Vec<TcpStream>,
    seen: Vec<Seen>,
}

#[derive(Default)]
struct Seen {
    input: Vec<u8>,
    has_ended: bool,
    writable: usize,
    error: Option<io::ErrorKind>,
}

impl Bench {
    fn new() -> Bench {
        let mut reactor = Reactor::new(Arc::new(Doorbell::new().unwrap())).unwrap();
        let listener = net::listen((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let address = listener.local_addr().unwrap();
        reactor.listen(listener, Traffic::Client);
        Bench { reactor, address, accepted: Vec::new(), seen: Vec::new() }
    }

    fn turn(&mut self) {
        self.reactor.wait(clock::mono_us() + 1000).unwrap();
        while let Some(event) = self.reactor.next_event() {
            match event {
                Event::Accepted(_, stream) => self.accepted.push(stream),
                Event::Received(tag, bytes) => self.seen[tag].input.extend_from_slice(bytes),
                Event::Ended(tag) => self.seen[tag].has_ended = true,
                Event::HungUp(_) => {}
                Event::Writable(tag) => self.seen[tag].writable += 1,
                Event::Failed(tag, error) => self.seen[tag].error = Some(error.kind()),
            }
        }
    }

    #[track_caller]
    fn until(&mut self, is_done: impl Fn(&Bench) -> bool) {
        let start = Instant::now();
        while !is_done(self) {
            assert!(start.elapsed() < Duration::from_secs(60), "stuck");
            self.turn();
        }
    }

    fn join<R>(&mut self, thread: thread::JoinHandle<R>) -> R {
        self.until(|_| thread.is_finished());
        thread.join().unwrap()
    }

    fn new_tag(&mut self) -> usize {
        self.seen.push(Seen::default());
        self.seen.len() - 1
    }

    /// The client's end and the server's.
    fn accept(&mut self) -> (TcpStream, TcpStream) {
        let client = TcpStream::connect(self.address).unwrap();
        self.until(|bench| !bench.accepted.is_empty());
        (client, self.accepted.remove(0))
    }

    fn client(&mut self) -> (TcpStream, SocketId) {
        let ((client, server), tag) = (self.accept(), self.new_tag());
        assert!(server.nodelay().unwrap());
        (client, self.reactor.adopt(server, Traffic::Client, tag))
    }
}

fn pattern(len_bytes: usize) -> Vec<u8> {
    (0..len_bytes).map(|at| (at % 251) as u8).collect()
}

fn read_all(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn input_stays_in_order_through_pauses_and_changes_of_pool() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut bench, sent) = (Bench::new(), pattern(8 << 20));
    let (mut client, id) = bench.client();
    let (source, mut sizes) = (sent.clone(), rng.fork());
    thread::spawn(move || {
        let mut rest = &source[..];
        while !rest.is_empty() {
            let len_bytes = (1usize << sizes.u32(0..19)).min(rest.len());
            rest = &rest[client.write(&rest[..len_bytes]).unwrap()..];
            thread::sleep(Duration::from_micros(200));
        }
    });
    while !bench.seen[0].has_ended {
        assert_eq!(bench.seen[0].error, None);
        bench.reactor.set_paused(id, rng.u8(..4) == 0);
        bench.turn();
    }
    assert!(bench.seen[0].input == sent);
}

#[test]
fn a_flood_gets_one_buffer_per_turn_and_none_while_paused() {
    let mut bench = Bench::new();
    let (mut client, id) = bench.client();
    thread::spawn(move || while client.write_all(&[0; 1 << 20]).is_ok() {});
    let mut bulk_turns = 0;
    while bulk_turns < 50 {
        let is_bulk = bench.reactor.sockets[id.slot()].receives_from(Pool::Bulk);
        bench.seen[0].input.clear();
        bench.turn();
        assert!(!is_bulk || bench.seen[0].input.len() <= Pool::Bulk.buffer_bytes());
        bulk_turns += usize::from(is_bulk);
    }
    bench.reactor.set_paused(id, true);
    bench.until(|bench| bench.reactor.sockets[id.slot()].is_idle());
    bench.seen[0].input.clear();
    (0..20).for_each(|_| bench.turn());
    assert_eq!(bench.seen[0].input.len(), 0);
}

#[test]
fn more_senders_than_buffers_are_all_heard() {
    let (mut bench, sent) = (Bench::new(), pattern(40 << 10));
    let mut clients: Vec<_> = (0..300).map(|_| bench.client().0).collect();
    for round in 1..=2 {
        clients.iter_mut().for_each(|client| client.write_all(&sent).unwrap());
        bench.until(|bench| bench.seen.iter().all(|seen| seen.input.len() == round * sent.len()));
    }
    assert!(bench.seen.iter().all(|seen| seen.input == sent.repeat(2)));
}

#[test]
fn a_large_send_arrives_whole_and_its_buffer_is_given_back() {
    let (mut bench, sent) = (Bench::new(), pattern(16 << 20));
    let (client, id) = bench.client();
    assert!(bench.reactor.send(id, |output| output.bytes.extend_from_slice(&sent)));
    assert!(bench.reactor.send(id, |_| panic!("two sends in flight")));
    let reader = thread::spawn(|| read_all(client));
    bench.until(|bench| !bench.reactor.sockets[id.slot()].has_large_buffer());
    assert_eq!(bench.seen[0].writable, 1);
    bench.reactor.finish(id);
    assert!(bench.join(reader) == sent);
    bench.until(|bench| bench.reactor.sockets.is_empty());
}

/// Far more than the socket takes at once, in more slices than one send can name.
#[test]
fn loans_are_sent_in_their_places_and_then_returned() {
    let (mut bench, sent) = (Bench::new(), Rc::new(pattern(16 << 20)));
    let (client, id) = bench.client();
    bench.reactor.send(id, |output| {
        for start in (0..sent.len()).step_by(4096) {
            output.bytes.extend_from_slice(&sent[start..start + 5]);
            output.lend(Loan { buffer: sent.clone(), range: start + 5..start + 4096 });
        }
    });
    let reader = thread::spawn(|| read_all(client));
    bench.until(|bench| bench.seen[0].writable == 1);
    assert_eq!(Rc::strong_count(&sent), 1);
    bench.reactor.finish(id);
    assert!(bench.join(reader) == *sent);
}

#[test]
fn a_refusal_survives_unread_input() {
    let mut bench = Bench::new();
    let (mut client, server) = bench.accept();
    client.write_all(b"get key\r\n").unwrap();
    bench.reactor.refuse(server, b"no\r\n");
    let reader = thread::spawn(move || {
        client.write_all(&pattern(1 << 20)).unwrap();
        read_all(client)
    });
    assert_eq!(bench.join(reader), b"no\r\n");
}

#[test]
fn lingering_is_bounded_in_number_and_in_time() {
    let mut bench = Bench::new();
    let pairs: Vec<_> = (0..MAX_LINGERING + 10).map(|_| bench.accept()).collect();
    let mut silent_clients = Vec::new();
    for (client, server) in pairs {
        bench.reactor.refuse(server, b"no\r\n");
        silent_clients.push(client);
    }
    bench.turn();
    assert!(bench.reactor.lingering.len() <= MAX_LINGERING);
    bench.until(|bench| bench.reactor.sockets.is_empty());
}

#[test]
fn a_half_closed_client_still_gets_its_reply() {
    let mut bench = Bench::new();
    let (client, id) = bench.client();
    client.shutdown(Shutdown::Write).unwrap();
    bench.until(|bench| bench.seen[0].has_ended);
    bench.reactor.send(id, |output| output.bytes.extend_from_slice(b"bye"));
    bench.reactor.finish(id);
    bench.until(|bench| bench.reactor.sockets.is_empty());
    assert_eq!(read_all(client), b"bye");
}

#[test]
fn closing_ends_a_blocked_send_and_the_id_names_nothing_after() {
    let mut bench = Bench::new();
    let (_never_reads, old) = bench.client();
    bench.reactor.send(old, |output| output.bytes.resize(32 << 20, 0));
    (0..5).for_each(|_| bench.turn());
    bench.reactor.close(old);
    bench.until(|bench| bench.reactor.sockets.is_empty());
    assert_eq!((bench.seen[0].writable, bench.seen[0].error), (0, None));

    let (mut client, new) = bench.client();
    assert_eq!(new.slot(), old.slot());
    bench.reactor.close(old);
    client.write_all(b"still here").unwrap();
    bench.until(|bench| bench.seen[1].input == b"still here");
}

#[test]
fn a_connect_ends_in_writable_or_failed() {
    let mut bench = Bench::new();
    let not_listening = net::tcp_socket(bench.address).unwrap();
    not_listening.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let refusing = not_listening.local_addr().unwrap().as_socket().unwrap();
    for address in [bench.address, refusing] {
        let tag = bench.new_tag();
        let id = bench.reactor.connect(address, tag).unwrap();
        assert!(bench.reactor.send(id, |_| panic!("a send before the connect")));
    }
    bench.until(|bench| bench.seen[0].writable == 1 && bench.seen[1].error.is_some());
    assert_eq!(bench.seen[1].error, Some(io::ErrorKind::ConnectionRefused));
    bench.until(|bench| bench.accepted.len() == 1);
    bench.accepted[0].write_all(b"hello").unwrap();
    bench.until(|bench| bench.seen[0].input == b"hello");
}

#[test]
fn a_crowd_that_waits_for_buffers_takes_turns_and_is_not_retried_all_at_once() {
    let (mut bench, sent) = (Bench::new(), pattern(96 << 10));
    let mut clients: Vec<_> = (0..300).map(|_| bench.client()).collect();
    let (mut receives, mut refusals) = (0, 0);
    for round in 1..=4 {
        clients.iter_mut().for_each(|(client, _)| client.write_all(&sent).unwrap());
        while bench.seen.iter().any(|seen| seen.input.len() < round * sent.len()) {
            // A sleep with sockets still waiting would last the whole minute.
            let deadline_us = clock::mono_us() + 60_000_000;
            bench.reactor.wait(deadline_us).unwrap();
            assert!(clock::mono_us() < deadline_us, "slept on unread input");
            refusals += bench.reactor.ring.failures(libc::ENOBUFS);
            while let Some(event) = bench.reactor.next_event() {
                let Event::Received(tag, bytes) = event else { panic!("{event:?}") };
                bench.seen[tag].input.extend_from_slice(bytes);
                receives += 1;
            }
        }
    }
    println!("{receives} receives, and {refusals} that found no buffer");
    assert!(bench.seen.iter().all(|seen| seen.input == sent.repeat(4)));
    assert!(refusals < 2 * receives);
}
