//! One snapshot file. Numbers are little-endian, and `docs/snapshots.md` has the details.
//!
//! ```text
//! file:   | "xorcache snapshot\n" | format (2) | block of records ... | summary block | its offset (8) |
//! block:  | length (4) | XXH3-64 of the payload, seeded with the block's offset (8) | payload |
//! ```

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::frame;
use crate::native::LoggerId;
use crate::server::host::Disk;
use crate::slots::Slots;
use crate::store::{Cover, Record};

const MAGIC: &[u8; 18] = b"xorcache snapshot\n";
const FORMAT: u16 = 2;
const HEAD_BYTES: u64 = MAGIC.len() as u64 + 2;
const TAIL_BYTES: u64 = 8;
/// What a block has before its payload.
pub const BLOCK_HEAD_BYTES: usize = 12;
/// Dirty pages are not left to pile up, or the last sync would stall the disk for long.
const SYNC_BYTES: u64 = 64 << 20;

pub const EXTENSION: &str = "snapshot";
pub const UNFINISHED: &str = "unfinished";

/// What a file holds. It comes last, since slots may leave a column during the scan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub cluster: String,
    /// The Unix second at which a delayed flush was due, or 0.
    pub flush_at: u32,
    pub covers: Vec<Cover>,
    /// The native clients that kept a write log then.
    pub loggers: BTreeSet<LoggerId>,
}

impl Summary {
    fn decode(format: u16, block: &[u8]) -> Option<Summary> {
        if format == FORMAT {
            return frame::decode(block).ok();
        }
        // Format 1 has no eras, so its files rank below all that came after a later restore.
        let (cluster, flush_at, covers, loggers): (_, _, Vec<(Slots, u64)>, _) =
            frame::decode(block).ok()?;
        let covers = covers.into_iter().map(|(slots, mark)| Cover { slots, mark, era: 0 });
        Some(Summary { cluster, flush_at, covers: covers.collect(), loggers })
    }
}

/// Why a file is not used.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it is not a snapshot")]
    Foreign,
    #[error("it has format {0}, and this release reads formats 1 to {FORMAT}")]
    Format(u16),
    #[error("it is truncated, or its end is damaged")]
    Truncated,
    #[error("the block at byte {0} is damaged")]
    Damaged(u64),
    #[error("it belongs to the cluster {0:?}")]
    Cluster(String),
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] io::Error),
}

/// A file in the making. It gets its name only when all of it is on disk.
pub struct Writer<D: Disk> {
    disk: D,
    file: D::File,
    path: PathBuf,
    len_bytes: u64,
    synced_bytes: u64,
}

impl<D: Disk> Writer<D> {
    /// Begins a snapshot.
    pub async fn create(disk: D, path: PathBuf) -> io::Result<Writer<D>> {
        let mut writer = Writer::create_plain(disk, path).await?;
        writer.append([&MAGIC[..], &FORMAT.to_le_bytes()].concat()).await?;
        Ok(writer)
    }

    /// Begins a file of any other kind.
    pub async fn create_plain(disk: D, path: PathBuf) -> io::Result<Writer<D>> {
        let unfinished = path.with_extension(UNFINISHED);
        // A stop may have interrupted the making of one of this name.
        disk.remove_now(&unfinished);
        let file = disk.create(&unfinished).await?;
        Ok(Writer { disk, file, path, len_bytes: 0, synced_bytes: 0 })
    }

    /// `block` is [`BLOCK_HEAD_BYTES`] of room and then the payload. Gives the buffer back.
    pub async fn write_block(&mut self, mut block: Vec<u8>) -> io::Result<Vec<u8>> {
        let (head, payload) = block.split_at_mut(BLOCK_HEAD_BYTES);
        let len = u32::try_from(payload.len()).map_err(io::Error::other)?;
        head[..4].copy_from_slice(&len.to_le_bytes());
        head[4..].copy_from_slice(&xxh3_64_with_seed(payload, self.len_bytes).to_le_bytes());
        self.append(block).await
    }

    /// Returns the file's length.
    pub async fn finish(mut self, summary: &Summary) -> io::Result<u64> {
        let (offset, mut block) = (self.len_bytes, vec![0; BLOCK_HEAD_BYTES]);
        frame::encode(summary, &mut block);
        self.write_block(block).await?;
        self.append(offset.to_le_bytes().to_vec()).await?;
        self.commit().await?;
        Ok(self.len_bytes)
    }

    /// Gives the file its name.
    pub async fn commit(&mut self) -> io::Result<()> {
        self.disk.sync(&self.file).await?;
        self.disk.rename(&self.path.with_extension(UNFINISHED), &self.path).await?;
        self.disk.sync_directory(self.path.parent().unwrap_or(Path::new("."))).await
    }

    pub async fn append(&mut self, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let bytes = self.disk.write(&self.file, self.len_bytes, bytes).await?;
        self.len_bytes += bytes.len() as u64;
        if self.len_bytes - self.synced_bytes >= SYNC_BYTES {
            self.disk.sync(&self.file).await?;
            self.synced_bytes = self.len_bytes;
        }
        Ok(bytes)
    }
}

impl<D: Disk> Drop for Writer<D> {
    /// After a failure, the space goes back at once.
    fn drop(&mut self) {
        self.disk.remove_now(&self.path.with_extension(UNFINISHED));
    }
}

/// A file whose beginning and summary are sound.
pub struct Reader<D: Disk> {
    pub summary: Summary,
    disk: D,
    file: D::File,
    offset: u64,
    /// Where the records end.
    end: u64,
}

impl<D: Disk> Reader<D> {
    pub async fn open(disk: D, path: &Path) -> Result<Reader<D>, Fault> {
        let (file, len_bytes) = disk.open(path).await?.ok_or(Fault::Foreign)?;
        let head = disk.read(&file, 0, HEAD_BYTES.min(len_bytes)).await?;
        let format = match head.split_at(head.len().min(MAGIC.len())) {
            (magic, _) if !MAGIC.starts_with(magic) => return Err(Fault::Foreign),
            (_, &[low, high]) => u16::from_le_bytes([low, high]),
            _ => return Err(Fault::Truncated),
        };
        if !(1..=FORMAT).contains(&format) {
            return Err(Fault::Format(format));
        } else if len_bytes < HEAD_BYTES + TAIL_BYTES {
            return Err(Fault::Truncated);
        }
        let tail_at = len_bytes - TAIL_BYTES;
        let end = u64::from_le_bytes(
            disk.read(&file, tail_at, TAIL_BYTES).await?.try_into().expect("8 bytes"),
        );
        let summary = match read_block(&disk, &file, end, tail_at).await {
            Ok(block)
                if end >= HEAD_BYTES
                    && end + (BLOCK_HEAD_BYTES + block.len()) as u64 == tail_at =>
            {
                Summary::decode(format, &block).ok_or(Fault::Damaged(end))?
            }
            Err(fault @ Fault::Unreadable(_)) => return Err(fault),
            _ => return Err(Fault::Truncated),
        };
        Ok(Reader { summary, disk, file, offset: HEAD_BYTES, end })
    }

    /// The next block's records.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        if self.offset == self.end {
            return Ok(None);
        }
        let payload = read_block(&self.disk, &self.file, self.offset, self.end).await?;
        if !Record::is_series(&payload) {
            return Err(Fault::Damaged(self.offset));
        }
        self.offset += (BLOCK_HEAD_BYTES + payload.len()) as u64;
        Ok(Some(payload))
    }

    /// Checks every block, and goes back to the first.
    pub async fn verify(&mut self) -> Result<(), Fault> {
        while self.next().await?.is_some() {}
        self.offset = HEAD_BYTES;
        Ok(())
    }

    pub fn remaining_bytes(&self) -> u64 {
        self.end - self.offset
    }
}

/// The payload of the block at `offset`, which must lie before `end`.
async fn read_block<D: Disk>(
    disk: &D,
    file: &D::File,
    offset: u64,
    end: u64,
) -> Result<Vec<u8>, Fault> {
    let room = end.checked_sub(offset).and_then(|room| room.checked_sub(BLOCK_HEAD_BYTES as u64));
    let room = room.ok_or(Fault::Damaged(offset))?;
    let head = disk.read(file, offset, BLOCK_HEAD_BYTES as u64).await?;
    let (len, checksum) = head.split_first_chunk().expect("a whole head was read");
    let len = Some(u32::from_le_bytes(*len).into()).filter(|&len| len <= room);
    let payload = disk.read(file, end - room, len.ok_or(Fault::Damaged(offset))?).await?;
    let is_sound = xxh3_64_with_seed(&payload, offset).to_le_bytes() == checksum;
    if is_sound { Ok(payload) } else { Err(Fault::Damaged(offset)) }
}
