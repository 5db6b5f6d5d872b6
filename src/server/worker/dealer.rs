//! Dealing client connections to the workers in turn, up to the node's limit.

use std::collections::VecDeque;
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use crate::node::Stream;
use crate::sys::Doorbell;

/// A worker keeps at least this many half-closed clients, however low the limit is.
const MIN_HALF_CLOSED: usize = 16;

/// One worker's part: it deals what it accepts, and takes what it is dealt.
pub struct Dealer {
    table: Arc<Table>,
    next: usize,
    dealt: mpsc::Receiver<TcpStream>,
    /// Clients that will send no more, oldest first. Most have gone, but TCP does not tell them
    /// from those that wait for answers. So they have a limit of their own, and keep nobody out.
    half_closed: VecDeque<Stream>,
}

struct Table {
    /// The channels hold no more than `max_connections` between them.
    workers: Vec<(mpsc::Sender<TcpStream>, Arc<Doorbell>)>,
    connections: AtomicUsize,
    max_connections: usize,
}

/// One dealer per doorbell.
pub fn new(doorbells: &[Arc<Doorbell>], max_connections: usize) -> Vec<Dealer> {
    let (senders, receivers): (Vec<_>, Vec<_>) = doorbells.iter().map(|_| mpsc::channel()).unzip();
    let workers = senders.into_iter().zip(doorbells.iter().cloned()).collect();
    let table = Arc::new(Table { workers, connections: AtomicUsize::new(0), max_connections });
    let dealer = |dealt| Dealer { table: table.clone(), next: 0, dealt, half_closed: [].into() };
    receivers.into_iter().map(dealer).collect()
}

impl Dealer {
    /// Passes a connection to the next worker, or returns it if the node has enough.
    pub fn deal(&mut self, socket: TcpStream) -> Result<(), TcpStream> {
        let Table { workers, connections, max_connections } = &*self.table;
        let one_more = |count| (count < *max_connections).then_some(count + 1);
        if connections.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).is_err() {
            return Err(socket);
        }
        let (channel, doorbell) = &workers[self.next];
        self.next = (self.next + 1) % workers.len();
        channel.send(socket).map_err(|unsent| unsent.0)?;
        doorbell.ring();
        Ok(())
    }

    /// A connection dealt to this worker. It counts until [`release`](Self::release).
    pub fn take(&self) -> Option<TcpStream> {
        self.dealt.try_recv().ok()
    }

    pub fn release(&self) {
        self.table.connections.fetch_sub(1, Ordering::Relaxed);
    }

    /// Notes that a client will send no more. Returns the oldest such, if it must now be closed.
    pub fn half_close(&mut self, stream: Stream) -> Option<Stream> {
        if !self.half_closed.contains(&stream) {
            self.half_closed.push_back(stream);
            self.release();
        }
        let share = self.table.max_connections.div_ceil(self.table.workers.len());
        (self.half_closed.len() > share.max(MIN_HALF_CLOSED)).then(|| self.half_closed[0])
    }

    /// Stops counting a client, wherever it counts.
    pub fn close(&mut self, stream: Stream) {
        match self.half_closed.iter().position(|&it| it == stream) {
            Some(at) => _ = self.half_closed.remove(at),
            None => self.release(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;
    use std::net::{Ipv4Addr, TcpListener};

    use super::*;

    #[test]
    fn connections_go_round_and_the_limit_covers_all_workers() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let connect = || TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let mut dealers = new(&[(); 3].map(|()| Arc::new(Doorbell::new().unwrap())), 5);
        assert_eq!((0..7).filter(|_| dealers[0].deal(connect()).is_ok()).count(), 5);
        let count = |dealer: &Dealer| iter::from_fn(|| dealer.take()).count();
        assert_eq!(dealers.iter().map(count).collect::<Vec<_>>(), [2, 2, 1]);

        dealers[1].release();
        assert!(dealers[0].deal(connect()).is_ok());
        assert!(dealers[0].deal(connect()).is_err());
        assert_eq!(count(&dealers[2]), 1);
    }
}
