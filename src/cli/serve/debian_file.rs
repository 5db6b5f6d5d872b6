//! `--config` in the format of Debian's /etc/memcached.conf: flags, one to a line.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint};

use super::config_file::{check, command, is_given};

/// Whether the first line that says anything is in this format rather than TOML.
pub fn is_one(text: &str) -> bool {
    let first = text.lines().map(without_comment).find(|line| !line.is_empty());
    first.is_some_and(|line| line.starts_with('-') || log_file(line).is_some())
}

/// The flags that `text` stands for. Those that are overridden are checked, then left out.
pub fn flags(
    path: &Path,
    text: &str,
    is_overridden: impl Fn(&Arg) -> bool,
) -> Result<Vec<OsString>> {
    let (command, directory) = (command(), path.parent().unwrap_or(Path::new("")));
    let mut all = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let matches = parse(&command, without_comment(line));
        let matches = matches.with_context(|| format!("{}, line {number}", path.display()))?;
        // Debian's scripts drop -d: whether to fork is for whoever starts the process to say.
        let is_kept = |arg: &&Arg| arg.get_id() != "daemon" && !is_overridden(arg);
        let given = command.get_arguments().filter(|arg| is_given(&matches, arg));
        all.extend(given.filter(is_kept).flat_map(|arg| spell(arg, &matches, directory)));
    }
    Ok(all)
}

fn without_comment(line: &str) -> &str {
    let comment = line.match_indices('#').find(|&(at, _)| !line[..at].ends_with('\\'));
    comment.map_or(line, |(at, _)| &line[..at]).trim()
}

fn log_file(line: &str) -> Option<&str> {
    let (directive, path) = line.split_once(char::is_whitespace)?;
    Some(path.trim()).filter(|path| directive == "logfile" && !path.starts_with('='))
}

fn parse(command: &Command, line: &str) -> Result<ArgMatches> {
    let words = match log_file(line) {
        Some(path) => vec![format!("--logfile={path}")],
        None if line.is_empty() || line == "-h" => Vec::new(),
        // Debian's scripts hand the lines to a shell.
        None if line.starts_with('-') => shlex::split(line).context("a quote is not closed")?,
        None => bail!("expected a flag such as `-m 64`, not {line:?}"),
    };
    let matches = check(command, &words)?;
    if matches.contains_id("config") || matches.get_flag("version") {
        bail!("--config and -V cannot be given in a file");
    }
    Ok(matches)
}

/// Writes one flag in its long form. Relative paths start at `directory`.
fn spell(arg: &Arg, matches: &ArgMatches, directory: &Path) -> Vec<OsString> {
    let (id, flag) = (arg.get_id().as_str(), format!("--{}", arg.get_long().unwrap_or_default()));
    let base = if arg.get_value_hint() == ValueHint::AnyPath { directory } else { Path::new("") };
    let with = |value| [flag.as_ref(), base.join(value).as_os_str()].join("=".as_ref());
    match arg.get_action() {
        ArgAction::SetTrue => vec![flag.into()],
        ArgAction::Count => vec![flag.into(); matches.get_count(id).into()],
        _ => matches.get_raw(id).into_iter().flatten().map(with).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        assert!(is_one(text), "{text}");
        let flags = flags(Path::new("/etc/m.conf"), text, |arg| arg.get_id() == "threads");
        Ok(flags.map_err(|error| format!("{error:#}"))?.join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn lines_become_flags() {
        for (text, expected) in [
            ("# a = 1\n\n -d\n-h\n-m\t64 # MB\n-t 2", "--memory-limit=64"),
            ("logfile /var/log/a b\n-vv", "--logfile=/var/log/a b --verbose --verbose"),
            ("-l a,b\n--listen=c", "--listen=a --listen=b --listen=c"),
            ("-p1 -M", "--port=1 --disable-evictions"),
            ("-s 'a b'\n-Y /a\\#b", "--unix-socket=/etc/a b --auth-file=/a#b"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected));
        }
        assert!(!is_one("# -m 64\nlogfile = 'a'") && !is_one("port = 1") && !is_one(""));
    }

    #[test]
    fn an_error_names_the_file_the_line_and_the_cause() {
        for (line, cause) in [
            ("-m lots", "invalid value 'lots'"),
            ("-q", "unexpected argument '-q'"),
            ("--conn-limt=5", "--conn-limit"),
            ("-U 11211", "UDP is not supported"),
            ("-o ssl_chain_crt=a", "did you mean ssl_chain_cert?"),
            ("port = 1", "expected a flag"),
            ("-s 'a", "quote"),
            ("--config other", "cannot be given in a file"),
        ] {
            let error = read(&format!("-d\n{line}")).unwrap_err();
            assert!(error.starts_with("/etc/m.conf, line 2: ") && error.contains(cause), "{error}");
        }
    }
}
