//! The log: one line per event on standard error.

use std::time::SystemTime;
use std::{fmt, io};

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
        .event_format(Line { name: name.escape_debug().to_string() })
        .init();
}

/// Names the process on every line, since the nodes of a local cluster share one terminal.
struct Line {
    name: String,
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
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        write!(writer, "{time} {:>5} {}: ", event.metadata().level(), self.name)?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
