//! Writing snapshots, one column at a time, and removing those that later ones have replaced.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::time::Duration;

use super::Archivist;
use super::file::{BLOCK_HEAD_BYTES, Summary};
use crate::cluster::GroupId;
use crate::group::Page;
use crate::node::Worker;
use crate::server::host::Host;
use crate::store::{Archive, Cover, Cue};

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a stalled group, or the coordinator, may hold up snapshots.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// Pages gather into blocks of at least this size.
const BLOCK_BYTES: usize = 64 << 10;

/// A scan that a worker has begun.
#[derive(Clone, Copy)]
struct Scan {
    core: usize,
    name: (GroupId, u64),
}

impl<H: Host> Archivist<H> {
    pub(super) async fn save_when_due(&self) -> Infallible {
        let (mut due, mut has_compared) = (self.host.now() + self.interval, false);
        loop {
            self.host.sleep(POLL_INTERVAL).await;
            let is_due = self.host.now() >= due;
            if is_due {
                due = self.host.now() + self.interval;
                self.on_each_worker(Worker::want_snapshots).await;
            }
            let saved = self.save_wanted().await;
            // A column that was restored without this node should soon hear of its files.
            let is_first = !has_compared && self.has_served();
            has_compared |= is_first;
            if is_due || saved > 0 || is_first {
                self.remove_replaced().await;
            }
        }
    }

    /// Returns how many columns it saved.
    pub(super) async fn save_wanted(&self) -> usize {
        for era in self.on_each_worker(Worker::latest_era).await {
            self.directory.note_era(era).await;
        }
        let mut saved = 0;
        for core in 0..self.host.cores() {
            while let Some(name @ (group, mark)) = self.host.on(core, Worker::begin_capture).await {
                let path = self.directory.name(group, mark);
                let written = self.write(Scan { core, name }, &path).await;
                let has_failed = written.is_err();
                match written {
                    Ok(None) => tracing::info!(
                        group,
                        "a snapshot is given up, since its column changed hands or stalled"
                    ),
                    Ok(Some(commits)) => {
                        saved += 1;
                        for cover in commits {
                            let commit = self.tell(cover.slots.start(), Archive::Commit(cover));
                            self.host.timeout(PATIENCE, commit).await;
                        }
                    }
                    Err(error) => {
                        tracing::error!("cannot write the snapshot {path:?}: {error}");
                        self.count(|counters| counters.snapshot_failures += 1).await;
                    }
                }
                self.host.on(core, move |worker| worker.end_capture(name, has_failed)).await;
            }
        }
        saved
    }

    /// Gives the covers that the column is to hear of. `None`: the scan could not be finished.
    /// A column without slots needs no file.
    async fn write(
        &self,
        Scan { core, name }: Scan,
        path: &Path,
    ) -> io::Result<Option<Vec<Cover>>> {
        let mut writer = self.directory.create(path).await?;
        let (mut block, mut moved_at) = (vec![0; BLOCK_HEAD_BYTES], self.host.now());
        let (covers, flush_at, loggers, is_sealed) = loop {
            let page;
            let turn = move |worker: &mut Worker| (worker.capture_page(name, &mut block), block);
            (page, block) = self.host.on(core, turn).await;
            let least_bytes = if let Some(Page::More) = page { BLOCK_BYTES } else { 1 };
            if block.len() - BLOCK_HEAD_BYTES >= least_bytes {
                block = writer.write_block(block).await?;
                block.truncate(BLOCK_HEAD_BYTES);
            }
            match page {
                Some(Page::More) => moved_at = self.host.now(),
                Some(Page::Unsettled) if self.host.now() - moved_at < PATIENCE => {
                    self.host.sleep(Duration::from_millis(1)).await
                }
                Some(Page::Last { covers, flush_at, loggers, is_sealed }) => {
                    break (covers, flush_at, loggers, is_sealed);
                }
                _ => return Ok(None),
            }
        };
        if !covers.is_empty() {
            let cluster = self.reading.borrow().records.spec.name.clone();
            let len_bytes = writer
                .finish(&Summary { cluster, flush_at, covers: covers.clone(), loggers })
                .await?;
            self.directory.add(path.to_owned(), covers.clone()).await;
            self.directory.has_gap.update(|has_gap| has_gap && !self.has_served.get());
            let unix_secs = self.host.unix_secs();
            self.count(move |counters| {
                counters.snapshots_written += 1;
                counters.snapshot_bytes_written += len_bytes;
                counters.snapshot_last_time = unix_secs.into();
            })
            .await;
        }
        Ok(Some(if is_sealed { Vec::new() } else { covers }))
    }

    /// A file goes once each of its slots is in two later ones, here or on other nodes.
    async fn remove_replaced(&self) {
        let mut replaced = Vec::new();
        let asking = async {
            for (path, covers) in self.directory.files() {
                if self.host.timeout(PATIENCE, self.is_replaced(&covers)).await == Some(true) {
                    replaced.push(path);
                }
            }
        };
        // An owner that cannot be reached now is asked again next time.
        self.host.timeout(self.interval.max(PATIENCE), asking).await;
        self.directory.remove(replaced).await;
        self.count_faults().await;
    }

    /// It asks every column of the file's slots, since each must learn of the file's rank.
    async fn is_replaced(&self, covers: &[Cover]) -> bool {
        let mut is_replaced = true;
        for &cover @ Cover { slots, mark, .. } in covers {
            let mut slot = slots.start();
            while slot < slots.end() {
                match self.tell(slot, Archive::Inquire { after: None, held: cover.rank() }).await {
                    Some(Cue::Standing { slots, marks, .. }) if slots.contains(slot) => {
                        is_replaced &= marks.durable > mark;
                        slot = slots.end();
                    }
                    _ => return false,
                }
            }
        }
        is_replaced
    }
}
