//! `xorcache doctor`: checks that a node could run well here, and says how to mend what is wrong.

mod cluster;
mod etcd;
mod finding;
mod host;
mod peers;
mod placement;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io, thread};

use anyhow::{Result, ensure};
use clap::{Arg, ArgMatches};

use super::serve::{Arguments, Intent};
use super::{invocation, say};
use crate::server::snapshot;
use etcd::Etcd;
use finding::{Finding, Report, failure, ok, warning};
use host::Needs;

/// Where the Debian package keeps it.
const PACKAGED_FILE: &str = "/etc/xorcache/xorcache.toml";

/// All of `serve`'s flags are taken, but help shows only those that make a difference.
pub fn hide_if_unchecked(arg: Arg) -> Arg {
    let checked = "config admin memory-limit max-item-size disable-evictions threads name peer \
        transport secret-file data-dir etcd cluster";
    let is_shown = checked.split(' ').any(|name| arg.get_long() == Some(name));
    arg.hide(!is_shown)
}

pub fn run(arguments: Arguments, given: &ArgMatches) -> Result<()> {
    let is_bare = invocation::arguments().len() == 2;
    let default_file = Some(Path::new(PACKAGED_FILE)).filter(|file| is_bare && file.exists());
    let mut report = Report::default();
    let intent = Intent::of(arguments, given, default_file);
    report.add("configuration", configuration(&intent));
    let Intent { config, limits, secret_file, cluster, .. } = intent.unwrap_or_default();
    if let Some(path) = secret_file {
        report.add("secret", secrecy(&path));
    }

    let name = cluster.as_ref().map_or(&config.name, |(name, _)| name).clone();
    let etcd = cluster.map(|(name, members)| Etcd::read(&name, members));
    let mut needs = Needs::of(&config, limits.memory_bytes);
    if let Some((spec, nodes)) = etcd.as_ref().and_then(Etcd::cluster) {
        needs.follow(spec, nodes);
    }
    host::check(&needs, &mut report);
    if let Some(settings) = &config.snapshots {
        report.add("snapshots", snapshots(&settings.directory, &name));
    }
    if let Some(etcd) = etcd {
        etcd.check(&mut report);
        if let Some((spec, _)) = etcd.cluster() {
            report.add("limits", cluster::limits(&limits, spec));
            report.add("peers", peers::ports(&config, etcd.registered()));
            if let Some(finding) = peers::handshakes(&config, spec, etcd.registered()) {
                report.add("handshake", finding);
            }
        }
    }
    if let Some(address) = config.admin_address {
        report.add("cluster", cluster::health(address));
    }

    say(&report.to_string())?;
    let failures = report.failures();
    ensure!(failures.is_empty(), "these checks failed: {}", failures.join(", "));
    Ok(())
}

fn configuration(intent: &Result<Intent>) -> Finding {
    match intent {
        Ok(Intent { file, config, cluster, .. }) => {
            let source = file.as_ref().map(|file| format!(", by {}", file.display()));
            let role = cluster.as_ref().map_or("a single unprotected cache".into(), |(name, _)| {
                format!("node {} of cluster {name}", config.name)
            });
            ok(role + &source.unwrap_or_default())
        }
        Err(error) => failure(
            format!("{error:#}"),
            "mend that, as `xorcache serve --help` describes; to read the secret, run this as root",
        ),
    }
}

fn secrecy(path: &Path) -> Finding {
    if fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o006 != 0) {
        warning("it is open to every user of this host", format!("chmod o= {path:?}"))
    } else {
        ok("closed to other users")
    }
}

fn snapshots(directory: &Path, cluster: &str) -> Finding {
    let verdicts = match snapshot::inspect(directory, cluster) {
        Ok(verdicts) => verdicts,
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        Err(error) => {
            return failure(format!("cannot read {directory:?}: {error}"), "run this as root");
        }
    };
    let refused = verdicts.iter().filter_map(|(path, verdict)| {
        verdict.as_ref().err().map(|cause| format!("{path:?} is refused: {cause}"))
    });
    match Vec::from_iter(refused).join("; ") {
        refused if refused.is_empty() => {
            ok(format!("{} in {directory:?}, all sound", verdicts.len()))
        }
        refused => {
            failure(refused, "put back a good copy, or move the file away and lose its items")
        }
    }
}

/// So that several dead hosts cost one timeout.
fn at_once<T: Send, R: Send>(items: Vec<T>, probe: impl Fn(T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|it| scope.spawn(|| probe(it))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no probe panics")).collect()
    })
}
