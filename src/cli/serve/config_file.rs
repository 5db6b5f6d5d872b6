//! `--config`: a TOML file is another way to write flags, so the two cannot drift apart.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::error::ContextKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, ValueHint};
use toml::de::{DeTable, DeValue};

use super::{Arguments, debian_file};
use crate::cli::{files, invocation, options};

/// The process's arguments, with the file's keys for the flags that were not `given`.
pub fn merge(path: &Path, given: &ArgMatches) -> Result<Arguments> {
    let text = files::read_text(path)?;
    let read = if debian_file::is_one(&text) { debian_file::flags } else { flags };
    let from_file = read(path, &text, |arg: &Arg| is_given(given, arg))?;
    let typed = invocation::arguments().into_iter().skip(2);
    let matches = command().try_get_matches_from(from_file.into_iter().chain(typed))?;
    Ok(Arguments::from_arg_matches(&matches)?)
}

pub fn is_given(matches: &ArgMatches, arg: &Arg) -> bool {
    matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine)
}

pub fn command() -> Command {
    let mut command = Arguments::augment_args(Command::new("serve")).no_binary_name(true);
    command.build();
    command
}

/// The flags that `text` stands for. Those that are overridden are checked, then left out.
fn flags(path: &Path, text: &str, is_overridden: impl Fn(&Arg) -> bool) -> Result<Vec<OsString>> {
    let place = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}", path.display())
    };
    let table = DeTable::parse(text).map_err(|error| {
        anyhow!("{}: {}", place(error.span().unwrap_or_default().start), error.message())
    })?;
    // A file that was cut short must not turn a node into a lone cache.
    ensure!(!table.get_ref().is_empty(), "{} sets nothing", path.display());
    let (command, directory) = (command(), path.parent().unwrap_or(Path::new("")));
    let (mut all, mut seen) = (Vec::new(), Vec::new());
    for (key, value) in table.get_ref() {
        let place = || place(key.span().start);
        let arg = find(&command, key.get_ref(), value.get_ref()).with_context(place)?;
        if seen.contains(&arg) {
            bail!("{}: {} is set twice", place(), key.get_ref());
        }
        seen.push(arg);
        let flags = spell(arg, value.get_ref(), directory)
            .and_then(|flags| check(&command, &flags).map(|_| flags));
        let flags = flags.with_context(|| format!("{}: {}", place(), key.get_ref()))?;
        all.extend(flags.into_iter().filter(|_| !is_overridden(arg)));
    }
    Ok(all)
}

fn find<'a>(command: &'a Command, key: &str, value: &DeValue) -> Result<&'a Arg> {
    if value.is_table() {
        bail!("this file has no sections, so take [{}] out", key.escape_debug());
    }
    let wanted = key.trim().to_lowercase().replace('_', "-");
    let is_key = |arg: &&Arg| !matches!(arg.get_long(), Some("config" | "help" | "version"));
    let known = || command.get_arguments().filter(is_key);
    if let Some(arg) = known().find(|arg| arg.get_long() == Some(&wanted)) {
        return Ok(arg);
    }
    match options::nearest(&wanted, known().filter_map(Arg::get_long)) {
        Some(name) => bail!("unknown key {key:?}; did you mean {name}?"),
        None => {
            bail!("unknown key {key:?}; the keys are the flags that `xorcache serve --help` lists")
        }
    }
}

/// Writes a value as flags. Relative paths start at `directory`.
fn spell(arg: &Arg, value: &DeValue, directory: &Path) -> Result<Vec<OsString>> {
    let flag = format!("--{}", arg.get_long().unwrap_or_default());
    let times = match (arg.get_action(), value) {
        (ArgAction::SetTrue | ArgAction::Count, DeValue::Boolean(is_on)) => usize::from(*is_on),
        (ArgAction::SetTrue, _) => bail!("expected true or false, without quotes"),
        (ArgAction::Count, _) => scalar(value)?.parse::<u8>().context("expected a count")?.into(),
        (ArgAction::Append, DeValue::Array(values)) => {
            let spelt = values.iter().map(|value| spell(arg, value.get_ref(), directory));
            return Ok(spelt.collect::<Result<Vec<_>>>()?.concat());
        }
        _ => {
            let is_path = arg.get_value_hint() == ValueHint::AnyPath;
            let mut spelt = OsString::from(flag + "=");
            spelt.push(if is_path { directory } else { Path::new("") }.join(scalar(value)?));
            return Ok(vec![spelt]);
        }
    };
    Ok(vec![flag.into(); times])
}

fn scalar(value: &DeValue) -> Result<String> {
    match value {
        DeValue::String(text) => Ok(text.trim().to_owned()),
        DeValue::Integer(number) => {
            Ok(i64::from_str_radix(number.as_str(), number.radix())?.to_string())
        }
        _ => bail!("expected a string or a whole number, not this {}", value.type_str()),
    }
}

/// Parses one line's flags alone, so that an error is known to be that line's.
pub fn check(command: &Command, flags: &[impl AsRef<OsStr>]) -> Result<ArgMatches> {
    let matches = command.clone().try_get_matches_from(flags).map_err(|error| {
        let message = error.to_string();
        let cause = message.lines().next().unwrap_or_default().trim_start_matches("error: ");
        let nearest =
            error.get(ContextKind::SuggestedArg).map(|it| format!("; did you mean {it}?"));
        anyhow!("{cause}{}", nearest.unwrap_or_default())
    })?;
    Arguments::from_arg_matches(&matches)?.foreign.refuse()?;
    Ok(matches)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let is_overridden = |arg: &Arg| arg.get_long() == Some("threads");
        let flags = flags(Path::new("/etc/x.toml"), text, is_overridden);
        let flags = flags.map_err(|error| format!("{error:#}"))?;
        Ok(flags.join(" ".as_ref()).into_string().unwrap())
    }

    #[test]
    fn keys_become_flags() {
        for (text, expected) in [
            ("port = 11_211\nthreads = 2", "--port=11211"),
            ("Memory_Limit = '512 MiB'", "--memory-limit=512 MiB"),
            ("etcd = ['a', 'b']", "--etcd=a --etcd=b"),
            ("spare = true\ndisable-evictions = false", "--spare"),
            ("verbose = 2", "--verbose --verbose"),
            ("secret-file = 'secret'", "--secret-file=/etc/secret"),
            ("secret-file = '/run/secret'", "--secret-file=/run/secret"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn an_error_names_the_file_the_line_and_the_cause() {
        for (text, cause) in [
            ("secrets-file = 'a'", "did you mean secret-file?"),
            ("xyzzy = 1", "unknown key \"xyzzy\"; the keys are"),
            ("config = 'other.toml'", "unknown key"),
            ("port = 70000", "port: invalid value '70000'"),
            ("threads = 0", "threads: invalid value '0'"),
            ("port = [1, 2]", "not this array"),
            ("spare = 'yes'", "expected true or false"),
            ("name = cache-1", "quoted"),
            ("[node]\nport = 1", "no sections"),
            ("udp_port = 0", "set twice"),
        ] {
            let error = read(&format!("udp-port = 0\n{text}")).unwrap_err();
            assert!(error.starts_with("/etc/x.toml, line 2: ") && error.contains(cause), "{error}");
        }
        assert_eq!(read("# port = 1\n"), Err("/etc/x.toml sets nothing".into()));
    }
}
