//! The file format, byte by byte.

use std::fs;
use std::path::PathBuf;

use super::LocalDisk;
use super::file::{BLOCK_HEAD_BYTES, Reader, Summary, Writer};
use crate::frame;
use crate::slots::Slots;
use crate::store::{Cover, Record};

const FORMAT_1: &[u8] = include_bytes!("../../../tests/fixtures/format-1.snapshot");
const FORMAT_2: &[u8] = include_bytes!("../../../tests/fixtures/format-2.snapshot");
const START: u64 = 1_700_000_000_000_000;

struct Temporary(PathBuf);

impl Temporary {
    fn new(test: &str) -> Temporary {
        Temporary(std::env::temp_dir().join(format!("xorcache-{}-{test}", std::process::id())))
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// If this fails, the format has changed, and needs a new number and a fixture of its own.
#[test]
fn what_is_written_is_format_2() {
    let (flags, deadline, chosen_cas, is_stale) = Default::default();
    let item = |key: &'static str, after: u64, value| {
        let (key, timestamp) = (key.as_bytes(), START + after);
        Record { key, flags, deadline, timestamp, chosen_cas, is_stale, value }
    };
    let long = "long ".repeat(20);
    let blocks = [
        vec![
            item("plain", 1, b"hello"),
            Record { flags: u32::MAX, ..item("long", 2, long.as_bytes()) },
        ],
        vec![
            Record { chosen_cas: Some(42), ..item("chosen", 3, b"") },
            Record { is_stale: true, ..item("stale", 4, b"old") },
            Record { deadline: 1_700_000_060, ..item("expired", 5, b"gone") },
        ],
    ];
    let covers = vec![Cover { slots: Slots::ALL, mark: START + 6, era: START }];
    let (file, cluster) = (Temporary::new("written"), "standalone".into());
    tokio_uring::start(async {
        let mut writer = Writer::create(LocalDisk::default(), file.0.clone()).await.unwrap();
        for records in &blocks {
            let mut block = vec![0; BLOCK_HEAD_BYTES];
            records.iter().for_each(|record| _ = frame::encode(record, &mut block));
            writer.write_block(block).await.unwrap();
        }
        writer
            .finish(&Summary { cluster, flush_at: 0, covers, loggers: [7, u64::MAX].into() })
            .await
            .unwrap();
    });
    assert_eq!(fs::read(&file.0).unwrap(), FORMAT_2);
}

#[test]
fn every_truncation_and_every_changed_byte_is_noticed() {
    let file = Temporary::new("damaged");
    let is_sound = async |bytes: &[u8]| {
        fs::write(&file.0, bytes).unwrap();
        async { Reader::open(LocalDisk::default(), &file.0).await?.verify().await }.await.is_ok()
    };
    tokio_uring::start(async {
        for whole in [FORMAT_1, FORMAT_2] {
            assert!(is_sound(whole).await);
            assert!(!is_sound(&[whole, &whole[whole.len() - 8..]].concat()).await);
            for at in 0..whole.len() {
                let mut changed = whole.to_vec();
                changed[at] ^= 1 << (at % 8);
                assert!(!is_sound(&changed).await && !is_sound(&whole[..at]).await, "byte {at}");
            }
        }
    });
}

#[test]
fn a_block_with_a_good_checksum_and_no_records_in_it_is_damage() {
    let file = Temporary::new("no-records");
    let (cluster, flush_at, covers, loggers) = Default::default();
    let fault = tokio_uring::start(async {
        let mut writer = Writer::create(LocalDisk::default(), file.0.clone()).await.unwrap();
        writer.write_block(vec![0xff; BLOCK_HEAD_BYTES + 5]).await.unwrap();
        writer.finish(&Summary { cluster, flush_at, covers, loggers }).await.unwrap();
        Reader::open(LocalDisk::default(), &file.0).await.unwrap().verify().await.unwrap_err()
    });
    assert_eq!(fault.to_string(), "the block at byte 20 is damaged");
}
