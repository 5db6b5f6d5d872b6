//! memcached's flags for running as a service, and the start-up that they steer.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{io, process};

use anyhow::{Context, Result};
use clap::{Args, value_parser};

use crate::server::Server;
use crate::sys::daemon;
use crate::sys::process::User;

#[derive(Args)]
#[command(next_help_heading = "As a service")]
pub struct ServiceFlags {
    /// Take clients on this Unix socket, and not on TCP
    #[arg(short = 's', long, value_name = "FILE")]
    pub unix_socket: Option<PathBuf>,
    /// The Unix socket's permissions, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700", value_parser = mode)]
    unix_mask: u32,
    /// How many connections may wait to be accepted [default: 4096]
    #[arg(short = 'b', long, value_name = "N", value_parser = value_parser!(i32).range(1..))]
    listen_backlog: Option<i32>,
    /// Go into the background once the ports are open
    #[arg(short, long)]
    daemon: bool,
    /// With -d, append the log to this file [default: none, or standard error with -v]
    #[arg(long, value_name = "FILE")]
    logfile: Option<PathBuf>,
    /// Write the process id to this file
    #[arg(short = 'P', long, value_name = "FILE")]
    pidfile: Option<PathBuf>,
}

/// Files that are removed when the node stops.
pub struct Traces(Vec<PathBuf>);

impl Drop for Traces {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

impl ServiceFlags {
    /// Gives up root, then makes the files that should belong to `user`. With `-d` it returns only
    /// in the child, and all that can go wrong has been reported on the terminal.
    pub fn start(
        &self,
        server: &mut Server,
        user: Option<User>,
        is_verbose: bool,
    ) -> Result<Traces> {
        let log = self.logfile.as_deref().filter(|_| self.daemon).map(open_log).transpose()?;
        if let Some(user) = user {
            user.assume().context("cannot become the user that -u names")?;
        }
        if let Some(path) = &self.unix_socket {
            server.listen_on_unix_socket(path, self.unix_mask)?;
        }
        if let Some(backlog) = self.listen_backlog {
            server.set_backlog(backlog).context("-b")?;
        }
        daemon::ignore_hangups();
        if !self.daemon {
            self.write_pid(process::id());
        } else if let Some(child) = daemon::fork().context("-d: cannot fork")? {
            // The parent writes it, so that it is there when the command returns.
            self.write_pid(child);
            process::exit(0);
        } else {
            leave_terminal(log, is_verbose).context("-d")?;
        }
        Ok(Traces(self.unix_socket.iter().chain(&self.pidfile).cloned().collect()))
    }

    /// As in memcached, failing is no reason not to serve.
    fn write_pid(&self, pid: u32) {
        if let Some(path) = &self.pidfile
            && let Err(error) = fs::write(path, format!("{pid}\n"))
        {
            tracing::warn!("-P: cannot write {path:?}: {error}");
        }
    }
}

fn open_log(path: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(path);
    file.with_context(|| format!("--logfile: cannot open {path:?}"))
}

fn leave_terminal(log: Option<File>, is_verbose: bool) -> io::Result<()> {
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    daemon::redirect(io::stdin(), &nothing)?;
    if log.is_some() || !is_verbose {
        let log = log.unwrap_or(nothing);
        daemon::redirect(io::stdout(), &log)?;
        daemon::redirect(io::stderr(), &log)?;
    }
    Ok(())
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("expected permissions in octal, such as 770")
}
