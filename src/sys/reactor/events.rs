//! From completions to events.

use std::io;
use std::net::TcpStream;

use io_uring::cqueue;

use super::buffers::Pool;
use super::socket::Phase;
use super::token::{Operation, SocketId};
use super::{Reactor, Traffic, find};

/// Something that had happened by the time [`Reactor::wait`] returned.
#[derive(Debug)]
pub enum Event<'a, T> {
    /// A listener has a new connection.
    Accepted(Traffic, TcpStream),
    Received(T, &'a [u8]),
    /// The other side will send no more. It may still be reading.
    Ended(T),
    /// Likewise, but it is paused, and has input left before [`Event::Ended`]. This repeats.
    HungUp(T),
    /// The connect has succeeded, or the send has gone out in full.
    Writable(T),
    /// The connection broke, and the socket is closed.
    Failed(T, io::Error),
}

/// What one completion means for its socket.
enum Progress {
    Nothing,
    Received { pool: Pool, buffer: u16, len_bytes: usize },
    Ended,
    Writable,
}

impl<T: Copy> Reactor<T> {
    /// The next event of this turn.
    pub fn next_event(&mut self) -> Option<Event<'_, T>> {
        loop {
            let Some(completion) = self.ring.pop() else { return self.next_probed() };
            let (operation, id) = Operation::of(completion.user_data());
            let progress = match operation {
                Operation::Cancel | Operation::Watch => continue,
                Operation::Doorbell => {
                    self.is_doorbell_armed = cqueue::more(completion.flags());
                    continue;
                }
                Operation::Accept => {
                    let listener = &mut self.listeners[id.slot()];
                    let Some(stream) = listener.accepted(&completion) else { continue };
                    return Some(Event::Accepted(listener.traffic, stream));
                }
                Operation::Connect => self.connected(id, outcome(&completion)),
                Operation::Send => self.sent(id, outcome(&completion)),
                Operation::Receive(pool) => self.received(id, pool, &completion),
            };
            let Some(tag) = self.conclude(id, progress.is_err()) else { continue };
            return Some(match progress {
                Ok(Progress::Nothing) => continue,
                Ok(Progress::Received { pool, buffer, len_bytes }) => {
                    // SAFETY: this completion names the buffer, and only `wait` publishes.
                    let bytes = unsafe { self.pools[pool as usize].filled(buffer, len_bytes) };
                    Event::Received(tag, bytes)
                }
                Ok(Progress::Ended) => Event::Ended(tag),
                Ok(Progress::Writable) => Event::Writable(tag),
                Err(error) => Event::Failed(tag, error),
            });
        }
    }

    fn next_probed(&mut self) -> Option<Event<'_, T>> {
        loop {
            let id = self.to_probe.pop()?;
            let socket = find(&mut self.sockets, id).filter(|socket| socket.is_unwatched());
            match socket.map_or(Ok(false), |socket| socket.probe()) {
                Ok(false) => {}
                Ok(true) => return self.conclude(id, false).map(Event::HungUp),
                Err(error) => return self.conclude(id, true).map(|tag| Event::Failed(tag, error)),
            }
        }
    }

    fn connected(&mut self, id: SocketId, result: io::Result<usize>) -> io::Result<Progress> {
        self.sockets[id.slot()].connected();
        self.to_arm.push(id);
        result.map(|_| Progress::Writable)
    }

    fn sent(&mut self, id: SocketId, result: io::Result<usize>) -> io::Result<Progress> {
        let socket = &mut self.sockets[id.slot()];
        socket.sent(&result, &mut self.ring);
        result.map(|_| if socket.can_send() { Progress::Writable } else { Progress::Nothing })
    }

    fn received(
        &mut self,
        id: SocketId,
        pool: Pool,
        completion: &cqueue::Entry,
    ) -> io::Result<Progress> {
        let buffer = cqueue::buffer_select(completion.flags());
        if let Some(buffer) = buffer {
            self.pools[pool as usize].recycle(buffer);
        }
        let (socket, errno) = (&mut self.sockets[id.slot()], -completion.result());
        if !cqueue::more(completion.flags()) {
            socket.receive_ended();
            if errno == libc::ENOBUFS {
                self.starved[pool as usize]
                    .push(id, *socket.starved_since.get_or_insert(self.turn));
            } else {
                self.to_arm.push(id);
            }
        }
        if matches!(errno, libc::ENOBUFS | libc::ECANCELED | libc::EINTR) {
            return Ok(Progress::Nothing);
        }
        let len_bytes = outcome(completion)?;
        if len_bytes == 0 {
            socket.has_ended = true;
            return Ok(Progress::Ended);
        }
        socket.starved_since = None;
        if socket.choose_pool(pool, len_bytes, self.turn) {
            self.to_arm.push(id);
        }
        Ok(Progress::Received { pool, buffer: buffer.expect("bytes come in a buffer"), len_bytes })
    }

    /// Closes a socket that has failed or is done. Returns its tag if the user still had it.
    fn conclude(&mut self, id: SocketId, has_failed: bool) -> Option<T> {
        let socket = &mut self.sockets[id.slot()];
        assert_eq!(socket.id, id, "a socket was dropped with an operation in flight");
        let phase = socket.phase;
        if has_failed {
            socket.close(&mut self.ring);
        }
        self.settle(id);
        if let Phase::Open(tag) = phase { Some(tag) } else { None }
    }
}

fn outcome(completion: &cqueue::Entry) -> io::Result<usize> {
    let result = completion.result();
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
}
