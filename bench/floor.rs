//! The floor: a server that stores nothing, so that what it costs is the kernel's work.
//!
//! It runs on a worker's io_uring loop, and makes the load generator's values up from their keys.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use slab::Slab;

use super::load::{Items, KEY_BYTES};
use crate::node::Stream;
use crate::queue::ByteQueue;
use crate::sys::{self, Doorbell, Event, Network, net};

/// A client that has more than this unanswered or unread is no benchmark, and is closed.
const MAX_BUFFERED_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Client {
    input: ByteQueue,
    output: Vec<u8>,
}

/// Answers every `get` with `value_bytes`, and every `set` with `STORED`, until it is killed.
pub fn serve(address: SocketAddr, value_bytes: usize) -> Result<()> {
    let mut network = Network::new(Arc::new(Doorbell::new()?))?;
    network.listen_for_clients(
        net::listen(address).with_context(|| format!("cannot listen on {address}"))?,
    );
    let items = Items::new(value_bytes.into(), Default::default());
    let (mut clients, mut ready) = (Slab::<Client>::new(), Vec::new());
    loop {
        network.wait(u64::MAX)?;
        while let Some(event) = network.next_event() {
            match event {
                Event::Accepted(_, socket) => {
                    network.adopt(socket, Stream::Client(clients.insert(Client::default()) as u32));
                }
                Event::Received(stream @ Stream::Client(id), bytes) => {
                    let client = &mut clients[id as usize];
                    client.receive(bytes, &items);
                    ready.push(id);
                    if client.input.len() + client.output.len() > MAX_BUFFERED_BYTES {
                        network.close(stream);
                        clients.remove(id as usize);
                    }
                }
                Event::Writable(Stream::Client(id)) => ready.push(id),
                Event::Ended(stream @ Stream::Client(id))
                | Event::Failed(stream @ Stream::Client(id), _) => {
                    network.close(stream);
                    clients.remove(id as usize);
                }
                _ => {}
            }
        }
        for id in ready.drain(..) {
            if let Some(client) = clients.get_mut(id as usize) {
                network.send(Stream::Client(id), |empty| {
                    std::mem::swap(&mut empty.bytes, &mut client.output)
                });
            }
        }
    }
}

impl Client {
    fn receive(&mut self, bytes: &[u8], items: &Items) {
        if self.input.is_empty() {
            return self.input.push(answer(bytes, items, &mut self.output));
        }
        self.input.push(bytes);
        let left = answer(self.input.bytes(), items, &mut self.output).len();
        self.input.consume(self.input.len() - left);
    }
}

/// Answers the whole requests in `input`, and returns the rest.
fn answer<'a>(mut input: &'a [u8], items: &Items, output: &mut Vec<u8>) -> &'a [u8] {
    while let Some(end) = memchr::memchr(b'\n', input) {
        let (line, mut rest) = input.split_at(end + 1);
        if let Some(key) = line.strip_prefix(b"get ").and_then(<[u8]>::first_chunk::<KEY_BYTES>) {
            items.write_hit(key, output);
        } else if line.starts_with(b"set ") {
            let len = line.trim_ascii_end().rsplit(|&byte| byte == b' ').next();
            let len = len.and_then(|len| str::from_utf8(len).ok()?.parse::<u32>().ok());
            let Some(after) = rest.get(len.unwrap_or(0) as usize + 2..) else { break };
            rest = after;
            output.extend_from_slice(b"STORED\r\n");
        } else {
            let (user_us, system_us) = sys::process::cpu_time_us();
            let (user, system) = (user_us as f64 / 1e6, system_us as f64 / 1e6);
            write!(output, "STAT rusage_user {user}\r\nSTAT rusage_system {system}\r\nEND\r\n")
                .expect("a vector takes any write");
        }
        input = rest;
    }
    input
}
