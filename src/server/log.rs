//! The log: one line per event on standard error, for a terminal or for the journal.

use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;
use std::{env, fmt, fs, io};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Starts logging as `name`. `verbosity` counts the `-v` flags.
pub fn start(name: &str, verbosity: u8) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .event_format(Line { name: name.to_owned(), is_for_journal: is_for_journal() })
        .init();
}

/// A process may inherit the variable and not the stream, so systemd says to compare them.
fn is_for_journal() -> bool {
    let stream = fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    stream.is_ok_and(|stream| env::var("JOURNAL_STREAM") == Ok(stream))
}

/// Names the process on every line, since the nodes of a local cluster share one terminal.
struct Line {
    name: String,
    /// The journal adds the time, and reads the level from a prefix.
    is_for_journal: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        if self.is_for_journal {
            write!(writer, "<{}>", syslog_priority(level))?;
        } else {
            let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
            write!(writer, "{} {level:>5} ", humantime::format_rfc3339_millis(now))?;
        }
        let mut text = format!("{}: ", self.name);
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(writer, "{}", on_one_line(&text))
    }
}

fn syslog_priority(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    }
}

/// Whatever an event quotes, it can neither forge another line nor steer a terminal.
fn on_one_line(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_control_characters_are_escaped() {
        assert_eq!(on_one_line("\"é\"\r\n<3>forged\x1b[2J"), r#""é"\r\n<3>forged\u{1b}[2J"#);
    }
}
