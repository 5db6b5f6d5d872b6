//! `xorcache doctor`: checks that a node could run well here, and says how to mend what is wrong.

mod cluster;
mod finding;
mod host;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Arg, ArgMatches};

use super::serve::{Arguments, Intent};
use super::{invocation, say};
use finding::{Finding, Report, failure, ok, warning};
use host::Needs;

/// Where the Debian package keeps it.
const PACKAGED_FILE: &str = "/etc/xorcache/xorcache.toml";

/// All of `serve`'s flags are taken, but help shows only those that make a difference.
pub fn hide_if_unchecked(arg: Arg) -> Arg {
    let checked = "config admin memory-limit threads name peer transport secret-file etcd cluster";
    let is_shown = checked.split(' ').any(|name| arg.get_long() == Some(name));
    arg.hide(!is_shown)
}

pub fn run(arguments: Arguments, given: &ArgMatches) -> Result<()> {
    let is_bare = invocation::arguments().len() == 2;
    let default_file = Some(Path::new(PACKAGED_FILE)).filter(|file| is_bare && file.exists());
    let mut report = Report::default();
    let intent = Intent::of(arguments, given, default_file);
    report.add("configuration", configuration(&intent));
    let Intent { config, memory_bytes, secret_file, cluster, .. } = intent.unwrap_or_default();
    if let Some(path) = secret_file {
        report.add("secret", secrecy(&path));
    }

    let mut needs = Needs::of(&config, memory_bytes);
    let etcd = cluster.map(|(name, members)| cluster::Etcd::read(&name, members));
    if let Some((spec, nodes)) = etcd.as_ref().and_then(cluster::Etcd::cluster) {
        needs.follow(spec, nodes);
    }
    host::check(&needs, &mut report);
    if let Some(etcd) = etcd {
        etcd.check(&config, &mut report);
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
