//! What `serve` would do with its flags, for `doctor` to check without doing it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ArgMatches;

use super::{Arguments, Limits, alone, config_file, member};
use crate::server::Config;
use crate::server::etcd::Access;

#[derive(Default)]
pub struct Intent {
    pub file: Option<PathBuf>,
    pub config: Config,
    /// In a cluster, the definition decides.
    pub limits: Limits,
    pub secret_file: Option<PathBuf>,
    /// The cluster's name, and the way to each member of etcd on its own.
    pub cluster: Option<(String, Vec<Access>)>,
}

impl Intent {
    /// `default_file` stands in for `--config`.
    pub fn of(
        mut arguments: Arguments,
        given: &ArgMatches,
        default_file: Option<&Path>,
    ) -> Result<Intent> {
        let file = arguments.config.take().or(default_file.map(Path::to_owned));
        if let Some(path) = &file {
            arguments = config_file::merge(path, given)?;
        }
        let (config, cluster) = if arguments.etcd.are_given() {
            let cluster = (arguments.etcd.cluster()?.to_owned(), members(&arguments)?);
            (member::config(&arguments)?, Some(cluster))
        } else {
            (alone::config(&arguments)?, None)
        };
        let (limits, secret_file) = (Limits::of(&arguments), arguments.member.secret_file);
        Ok(Intent { file, config, limits, secret_file, cluster })
    }
}

fn members(arguments: &Arguments) -> Result<Vec<Access>> {
    let alone = |endpoint| Ok(Access { endpoints: vec![endpoint], ..arguments.etcd.access()? });
    arguments.etcd.access()?.endpoints.into_iter().map(alone).collect()
}
