//! Writing snapshots, one column at a time, and removing those that later ones have replaced.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep, timeout};

use super::Archivist;
use super::file::{BLOCK_HEAD_BYTES, Summary, Writer};
use crate::cluster::GroupId;
use crate::group::Page;
use crate::node::Worker;
use crate::server::coordinator::Reading;
use crate::store::{Archive, Cover, Cue};
use crate::sys::clock;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a stalled group, or the coordinator, may hold up snapshots.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long a stopping node waits for new owners, which need it to finish their columns.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(60);
/// Pages gather into blocks of at least this size.
const BLOCK_BYTES: usize = 64 << 10;

/// A scan that a worker has begun.
#[derive(Clone, Copy)]
struct Scan {
    core: usize,
    name: (GroupId, u64),
}

impl Archivist {
    pub(super) async fn save_when_due(&self) -> Infallible {
        let mut due = Instant::now() + self.interval;
        loop {
            sleep(POLL_INTERVAL).await;
            let is_due = Instant::now() >= due;
            if is_due {
                due = Instant::now() + self.interval;
                self.on_each_worker(Worker::want_snapshots).await;
            }
            let saved = self.save_wanted(true).await;
            if is_due || saved > 0 {
                // An owner that cannot be reached now is asked again next time.
                let _ = timeout(self.interval.max(PATIENCE), self.remove_replaced()).await;
            }
        }
    }

    /// Lets the node hand over what it can, stops serving, and saves every column that remains.
    /// `announce` must have it report that it is halting.
    pub async fn close(
        &self,
        hand_over: Option<impl Future<Output = ()>>,
        announce: impl FnOnce(),
    ) -> Result<()> {
        // Only a node that keeps its columns can vouch for them.
        let is_clean = hand_over.is_none() && (self.has_served.get() || self.directory.was_clean);
        if let Some(hand_over) = hand_over {
            // Those who take the columns may be stopping too, and fail to rebuild them in time.
            self.on_each_worker(Worker::want_snapshots).await;
            self.save_wanted(true).await;
            hand_over.await;
        }
        announce();
        // The records that show it also have the views that were on their way here.
        let mut reading = self.reading.clone();
        let heard = reading.wait_for(|it| it.records.is_halting(self.node));
        let is_current = timeout(PATIENCE, heard).await.is_ok();
        let unneeded = reading.wait_for(|Reading { records, .. }| {
            !(records.rebuild_needs(self.node) || is_current && records.takeover_needs(self.node))
        });
        let is_needed = timeout(TAKEOVER_TIMEOUT, unneeded).await.is_err();
        let seal = |worker: &mut Worker| {
            worker.seal();
            worker.want_snapshots()
        };
        let owned = self.on_each_worker(seal).await;
        let saved = self.save_wanted(false).await;
        ensure!(saved >= owned, "only {saved} of this node's {owned} columns have a last snapshot");
        ensure!(!is_needed, "stopped while a new owner still needed this node for its column");
        if is_clean {
            self.directory.mark_clean().await.context("cannot note the clean stop")?;
        }
        Ok(())
    }

    async fn on_each_worker(&self, job: fn(&mut Worker) -> usize) -> usize {
        let mut sum = 0;
        for core in 0..self.workers.count() {
            sum += self.workers.on(core, job).await;
        }
        sum
    }

    /// Returns how many columns it saved. If it `commits`, their owners hear of it.
    async fn save_wanted(&self, commits: bool) -> usize {
        let mut saved = 0;
        for core in 0..self.workers.count() {
            while let Some(name @ (group, mark)) =
                self.workers.on(core, Worker::begin_capture).await
            {
                let path = self.directory.name(group, mark);
                let written = self.write(Scan { core, name }, &path).await;
                let has_failed = written.is_err();
                match written {
                    Ok(None) => tracing::info!(
                        group,
                        "a snapshot is given up, since its column changed hands or stalled"
                    ),
                    Ok(Some(covers)) => {
                        saved += 1;
                        for cover in covers.into_iter().filter(|_| commits) {
                            let _ = timeout(
                                PATIENCE,
                                self.tell(cover.slots.start(), Archive::Commit(cover)),
                            )
                            .await;
                        }
                    }
                    Err(error) => {
                        tracing::error!("cannot write the snapshot {path:?}: {error}");
                        self.count(|counters| counters.snapshot_failures += 1).await;
                    }
                }
                self.workers.on(core, move |worker| worker.end_capture(name, has_failed)).await;
            }
        }
        saved
    }

    /// `None`: the scan could not be finished. A column without slots needs no file.
    async fn write(
        &self,
        Scan { core, name }: Scan,
        path: &Path,
    ) -> io::Result<Option<Vec<Cover>>> {
        let mut writer = Writer::create(path.to_owned()).await?;
        let (mut block, mut moved_at) = (vec![0; BLOCK_HEAD_BYTES], Instant::now());
        let (covers, flush_at, loggers) = loop {
            let page;
            let turn = move |worker: &mut Worker| (worker.capture_page(name, &mut block), block);
            (page, block) = self.workers.on(core, turn).await;
            let least_bytes = if let Some(Page::More) = page { BLOCK_BYTES } else { 1 };
            if block.len() - BLOCK_HEAD_BYTES >= least_bytes {
                block = writer.write_block(block).await?;
                block.truncate(BLOCK_HEAD_BYTES);
            }
            match page {
                Some(Page::More) => moved_at = Instant::now(),
                Some(Page::Unsettled) if moved_at.elapsed() < PATIENCE => {
                    sleep(Duration::from_millis(1)).await
                }
                Some(Page::Last { covers, flush_at, loggers }) => {
                    break (covers, flush_at, loggers);
                }
                _ => return Ok(None),
            }
        };
        if !covers.is_empty() {
            let cluster = self.reading.borrow().records.spec.name.clone();
            let len_bytes = writer
                .finish(&Summary { cluster, flush_at, covers: covers.clone(), loggers })
                .await?;
            self.directory.add(path.to_owned(), covers.clone(), true);
            self.count(move |counters| {
                counters.snapshots_written += 1;
                counters.snapshot_bytes_written += len_bytes;
                counters.snapshot_last_time = clock::now().unix_secs().into();
            })
            .await;
        }
        Ok(Some(covers))
    }

    /// A file goes once each of its slots is in two later ones, here or on other nodes.
    pub(super) async fn remove_replaced(&self) {
        for (path, covers) in self.directory.files() {
            if timeout(PATIENCE, self.is_replaced(&covers)).await == Ok(true) {
                self.directory.remove(&path).await;
            }
        }
        self.count_refusals().await;
    }

    async fn is_replaced(&self, covers: &[Cover]) -> bool {
        for &Cover { slots, mark } in covers {
            let mut slot = slots.start();
            while slot < slots.end() {
                match self.tell(slot, Archive::Inquire { after: None }).await {
                    Some(Cue::Standing { slots, marks, .. })
                        if marks.durable > mark && slots.contains(slot) =>
                    {
                        slot = slots.end();
                    }
                    _ => return false,
                }
            }
        }
        true
    }
}
