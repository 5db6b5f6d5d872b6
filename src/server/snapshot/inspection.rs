//! Reading a data directory as a restore would, while its node may be running.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::LocalDisk;
use super::file::{EXTENSION, Fault, Reader};

/// What became of each snapshot in `directory`: `Err` with the cause if a node would refuse it.
/// It reads every block, and changes nothing.
pub fn inspect(directory: &Path, cluster: &str) -> io::Result<Vec<(PathBuf, Result<(), String>)>> {
    let runtime = tokio_uring::Runtime::new(&tokio_uring::builder())?;
    let mut verdicts = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.extension() == Some(EXTENSION.as_ref()) {
            match runtime.block_on(verify(&path, cluster)) {
                // The node has replaced it meanwhile.
                Err(Fault::Unreadable(_)) if !path.is_symlink() && !path.exists() => {}
                verdict => verdicts.push((path, verdict.map_err(|fault| fault.to_string()))),
            }
        }
    }
    verdicts.sort();
    Ok(verdicts)
}

async fn verify(path: &Path, cluster: &str) -> Result<(), Fault> {
    let mut reader = Reader::open(LocalDisk::default(), path).await?;
    if reader.summary.cluster != cluster {
        return Err(Fault::Cluster(reader.summary.cluster));
    }
    reader.verify().await
}
