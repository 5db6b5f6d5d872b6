//! One connection's loop: send a batch, check its replies, repeat.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::report::Tally;
use super::requests::Requests;
use super::wire::{Items, Request};

/// Room beyond the longest reply, so that one read usually takes a whole batch.
const SPARE_INPUT_BYTES: usize = 64 * 1024;

pub struct Connection {
    stream: TcpStream,
    server: SocketAddr,
    items: Arc<Items>,
    batch: Vec<Request>,
    output: Vec<u8>,
    input: Vec<u8>,
    tally: Tally,
}

impl Connection {
    /// Registers a duplicate of `stream` with the current runtime.
    pub fn new(stream: &std::net::TcpStream, items: Arc<Items>) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream: TcpStream::from_std(stream.try_clone().context("too many connections")?)?,
            server: stream.peer_addr().context("a server closed its connection")?,
            batch: Vec::new(),
            output: Vec::new(),
            input: Vec::with_capacity(items.max_reply_bytes() + SPARE_INPUT_BYTES),
            items,
            tally: Tally::default(),
        })
    }

    pub async fn run(
        mut self,
        mut requests: Requests,
        stop: Arc<AtomicBool>,
        timeout: Duration,
    ) -> Result<Tally> {
        while !stop.load(Relaxed) && requests.next_batch(&mut self.batch) {
            tokio::time::timeout(timeout, self.exchange())
                .await
                .unwrap_or_else(|_| Err(anyhow!("no reply within {timeout:?}")))
                .with_context(|| format!("server {}", self.server))?;
        }
        Ok(self.tally)
    }

    /// Reads while it writes: a server may stop reading until its earlier replies are taken.
    async fn exchange(&mut self) -> Result<()> {
        let Self { stream, items, batch, output, input, tally, .. } = self;
        output.clear();
        batch.iter().for_each(|&request| items.write(request, output));

        let (mut reader, mut writer) = stream.split();
        let sent = Instant::now();
        let mut send = std::pin::pin!(writer.write_all(output));
        let (mut sending, mut awaited) = (true, &batch[..]);
        while sending || !awaited.is_empty() {
            tokio::select! {
                biased;
                result = &mut send, if sending => {
                    result?;
                    sending = false;
                }
                len = reader.read_buf(input), if !awaited.is_empty() => {
                    ensure!(len? > 0, "the connection was closed");
                    let (latency, mut rest) = (sent.elapsed(), &input[..]);
                    while let [request, later @ ..] = awaited
                        && let Some((reply, after)) = items.check(*request, rest)?
                    {
                        tally.record(reply, latency);
                        (awaited, rest) = (later, after);
                    }
                    input.drain(..input.len() - rest.len());
                }
            }
        }
        ensure!(input.is_empty(), "more replies than requests");
        Ok(())
    }
}
