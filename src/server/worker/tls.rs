//! TLS between clients' sockets and the worker. Other streams pass straight through.
//!
//! Nothing waits here but part of one record: input goes to the worker as it is decrypted, and
//! output is taken only when the socket can send it. So the worker's bounds hold as they are.

use std::io::{self, BufRead, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};
use socket2::SockRef;

use crate::node::{Flow, Stream, Worker};
use crate::output::Output;
use crate::server::tls::explain;

const RECORD_BYTES: usize = 16 << 10;

/// One worker's TLS sessions.
pub struct Tls {
    /// `None`: TLS is off.
    server: Option<Arc<ServerConfig>>,
    /// The listeners that are exempt.
    plain_addresses: Vec<SocketAddr>,
    /// By client.
    sessions: Vec<Option<Box<Session>>>,
    /// Replies on their way to being encrypted.
    plaintext: Vec<u8>,
}

struct Session {
    connection: ServerConnection,
    /// Only an alert is still to be sent.
    is_broken: bool,
}

impl Tls {
    pub fn new(server: Option<Arc<ServerConfig>>, plain_addresses: Vec<SocketAddr>) -> Tls {
        Tls { server, plain_addresses, sessions: Vec::new(), plaintext: Vec::new() }
    }

    /// Starts a session for a new client, if its listener asks for one.
    pub fn open(&mut self, stream: Stream, socket: &TcpStream) {
        let (Some(server), Stream::Client(id)) = (&self.server, stream) else { return };
        if self.is_exempt(socket) {
            return;
        }
        let connection =
            ServerConnection::new(server.clone()).expect("records have the usual size");
        self.sessions.resize_with(self.sessions.len().max(id as usize + 1), || None);
        self.sessions[id as usize] = Some(Box::new(Session { connection, is_broken: false }));
    }

    pub fn close(&mut self, stream: Stream) {
        place(&mut self.sessions, stream).and_then(Option::take);
    }

    /// Returns whether the stream needs a flush that the worker does not know of.
    pub fn receive(&mut self, stream: Stream, bytes: &[u8], worker: &mut Worker) -> bool {
        let Some(Some(session)) = place(&mut self.sessions, stream) else {
            worker.receive(stream, bytes);
            return false;
        };
        if !session.is_broken {
            match session.decrypt(bytes, |plaintext| worker.receive(stream, plaintext)) {
                Ok(true) => worker.receive_end(stream),
                Ok(false) => {}
                Err(error) => {
                    tracing::debug!("TLS with {stream:?} failed: {error}");
                    session.is_broken = true;
                }
            }
        }
        session.is_broken || session.connection.wants_write()
    }

    /// Fills `output`, which is empty.
    pub fn take_output(&mut self, stream: Stream, output: &mut Output, worker: &mut Worker) {
        worker.take_output(stream, output);
        let Some(Some(session)) = place(&mut self.sessions, stream) else { return };
        // A copy, not a swap: that would pass large buffers from one client to the next.
        self.plaintext.append(&mut output.bytes);
        let is_last = worker.flow(stream) == Flow::Finished;
        session.is_broken |= session.encrypt(&self.plaintext, is_last, &mut output.bytes).is_err();
        self.plaintext.clear();
    }

    pub fn flow(&mut self, stream: Stream, worker: &Worker) -> Flow {
        match place(&mut self.sessions, stream) {
            Some(Some(session)) if session.is_broken => Flow::Finished,
            _ => worker.flow(stream),
        }
    }

    /// As in memcached, the Unix socket never has TLS.
    fn is_exempt(&self, socket: &TcpStream) -> bool {
        let Ok(local) = SockRef::from(socket).local_addr() else { return false };
        let Some(local) = local.as_socket() else { return local.is_unix() };
        self.plain_addresses.iter().any(|plain| {
            let is_wildcard = plain.ip().is_unspecified() && plain.is_ipv4() == local.is_ipv4();
            plain.port() == local.port() && (is_wildcard || plain.ip() == local.ip())
        })
    }
}

fn place<T>(by_client: &mut [T], stream: Stream) -> Option<&mut T> {
    let Stream::Client(id) = stream else { return None };
    by_client.get_mut(id as usize)
}

impl Session {
    /// Returns whether the client has said that it will send no more.
    fn decrypt(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(&[u8])) -> io::Result<bool> {
        while !bytes.is_empty() && self.connection.read_tls(&mut bytes)? > 0 {
            let state = self.connection.process_new_packets().map_err(explain)?;
            let mut reader = self.connection.reader();
            while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
                let len_bytes = plaintext.len();
                deliver(plaintext);
                reader.consume(len_bytes);
            }
            if state.peer_has_closed() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn encrypt(&mut self, plaintext: &[u8], is_last: bool, output: &mut Vec<u8>) -> io::Result<()> {
        self.drain(output)?;
        if self.is_broken {
            return Ok(());
        }
        for record in plaintext.chunks(RECORD_BYTES) {
            self.connection.writer().write_all(record)?;
            self.drain(output)?;
        }
        if is_last {
            self.connection.send_close_notify();
        }
        self.drain(output)
    }

    fn drain(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(output)?;
        }
        Ok(())
    }
}
