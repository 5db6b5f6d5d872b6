//! One connection. Any task may add a request, and all that gather meanwhile leave in one write.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, mem};

use serde_bytes::ByteBuf;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::{Notify, Semaphore, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::{Error, Options, lock};
use crate::frame;
use crate::native::{self, PREFACE, Request, Welcome};

pub type Reply = native::Reply<ByteBuf>;

/// Unanswered requests, those whose callers have left included.
const MAX_OWED: usize = 1024;
/// Above any item size limit.
const MAX_REPLY_BYTES: usize = 129 << 20;
const BUFFER_BYTES: usize = 64 << 10;
/// How many times per [`Options::patience`] a link is checked for silence.
const CHECKS: u32 = 4;

pub struct Link {
    pub welcome: Welcome,
    shared: Arc<Shared>,
    driver: AbortHandle,
}

struct Shared {
    queue: Mutex<Queue>,
    has_output: Notify,
    /// Closed with the connection.
    room: Semaphore,
}

#[derive(Default)]
struct Queue {
    output: Vec<u8>,
    waiting: VecDeque<oneshot::Sender<Reply>>,
    /// The checks since bytes last arrived or nothing was owed.
    silent_checks: u32,
}

/// A reply that is still to come.
pub struct Owed {
    reply: oneshot::Receiver<Reply>,
    _link: Arc<Link>,
}

impl Owed {
    /// `None`: the connection has ended, and the request may have arrived or not.
    pub async fn reply(self) -> Option<Reply> {
        self.reply.await.ok()
    }
}

impl Link {
    /// Tells `trouble` when the connection ends.
    pub async fn open(
        address: &str,
        options: &Options,
        trouble: Arc<Notify>,
    ) -> Result<Link, Error> {
        let unreachable =
            |cause: &dyn std::fmt::Display| Error::Unreachable(format!("{address}: {cause}"));
        let (mut socket, welcome) = match timeout(options.patience, greet(address, options)).await {
            Ok(Ok((socket, Reply::Welcome(welcome)))) if welcome.worker < welcome.workers => {
                (socket, welcome)
            }
            Ok(Ok((_, Reply::Refused(cause)))) => return Err(Error::Refused(cause)),
            Ok(Ok(_)) => return Err(unreachable(&"a strange greeting")),
            Ok(Err(error)) => return Err(unreachable(&error)),
            Err(_) => return Err(unreachable(&"no answer")),
        };
        let (has_output, room) = (Notify::new(), Semaphore::new(MAX_OWED));
        let shared = Arc::new(Shared { queue: Mutex::default(), has_output, room });
        let (driven, patience) = (shared.clone(), options.patience);
        let driver = tokio::spawn(async move {
            let (reader, writer) = socket.split();
            tokio::select! {
                _ = driven.receive(reader) => {}
                _ = driven.transmit(writer) => {}
                () = driven.watch(patience) => {}
            }
            driven.room.close();
            *lock(&driven.queue) = Queue::default();
            trouble.notify_one();
        });
        Ok(Link { welcome, shared, driver: driver.abort_handle() })
    }

    pub fn is_open(&self) -> bool {
        !self.shared.room.is_closed()
    }

    /// `None`: the connection has ended, and nothing was sent.
    pub async fn send(self: Arc<Self>, request: &Request<'_>) -> Option<Owed> {
        self.shared.room.acquire().await.ok()?.forget();
        let (sender, reply) = oneshot::channel();
        {
            let mut queue = lock(&self.shared.queue);
            if !self.is_open() {
                return None;
            }
            if queue.output.is_empty() {
                self.shared.has_output.notify_one();
            }
            frame::write(request, &mut queue.output);
            queue.waiting.push_back(sender);
        }
        Some(Owed { reply, _link: self })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Shared {
    async fn transmit(&self, mut socket: WriteHalf<'_>) -> io::Result<Infallible> {
        let mut batch = Vec::new();
        loop {
            self.has_output.notified().await;
            mem::swap(&mut batch, &mut lock(&self.queue).output);
            socket.write_all(&batch).await?;
            batch.clear();
            batch.shrink_to(BUFFER_BYTES);
        }
    }

    async fn receive(&self, mut socket: ReadHalf<'_>) -> io::Result<Infallible> {
        let (mut input, mut replies) = (Vec::with_capacity(BUFFER_BYTES), Vec::new());
        loop {
            read_more(&mut socket, &mut input).await?;
            let mut rest = &input[..];
            while let Some(reply) =
                frame::read(&mut rest, MAX_REPLY_BYTES).map_err(io::Error::other)?
            {
                replies.push(reply);
            }
            input.drain(..input.len() - rest.len());
            if input.is_empty() {
                input.shrink_to(BUFFER_BYTES);
            }
            self.room.add_permits(replies.len());
            let mut queue = lock(&self.queue);
            queue.silent_checks = 0;
            for reply in replies.drain(..) {
                let caller = queue.waiting.pop_front().ok_or(io::ErrorKind::InvalidData)?;
                // It may have timed out.
                let _ = caller.send(reply);
            }
        }
    }

    /// Returns once the node has owed a reply and sent nothing for `patience`. It counts checks,
    /// not time, so that a pause of this process is not blamed on the node.
    async fn watch(&self, patience: Duration) {
        loop {
            sleep(patience / CHECKS).await;
            let mut queue = lock(&self.queue);
            queue.silent_checks =
                if queue.waiting.is_empty() { 0 } else { queue.silent_checks + 1 };
            if queue.silent_checks > CHECKS {
                return;
            }
        }
    }
}

async fn greet(address: &str, options: &Options) -> io::Result<(TcpStream, Reply)> {
    let mut socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let login = options.login.as_ref().map(|(user, password)| (&**user, &**password));
    let mut bytes = PREFACE.to_vec();
    frame::write(&Request::Hello { login }, &mut bytes);
    socket.write_all(&bytes).await?;
    bytes.clear();
    loop {
        read_more(&mut socket.split().0, &mut bytes).await?;
        match frame::read(&mut &bytes[..], native::OVERHEAD_BYTES) {
            Ok(Some(reply)) => return Ok((socket, reply)),
            Ok(None) => {}
            Err(_) => {
                let said = bytes[..bytes.len().min(80)].trim_ascii().escape_ascii();
                return Err(io::Error::other(format!("not the native protocol: \"{said}\"")));
            }
        }
    }
}

async fn read_more(socket: &mut ReadHalf<'_>, input: &mut Vec<u8>) -> io::Result<()> {
    input.reserve(BUFFER_BYTES / 4);
    match socket.read_buf(input).await? {
        0 => Err(io::Error::other("the node closed the connection")),
        _ => Ok(()),
    }
}
