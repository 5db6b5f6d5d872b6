//! A command line written for memcached means `serve`.

use std::env;
use std::ffi::OsString;
use std::path::Path;

/// The process's arguments, with the command spelt out.
pub fn arguments() -> Vec<OsString> {
    with_command(env::args_os().collect())
}

fn with_command(mut words: Vec<OsString>) -> Vec<OsString> {
    let name = words.first().and_then(|path| Path::new(path).file_name());
    let is_memcached = name.is_some_and(|name| name == "memcached");
    let implies_serve = match words.get(1).map(|word| word.to_string_lossy()).as_deref() {
        None | Some("-h" | "--help" | "-V" | "--version") => is_memcached,
        Some(word) => word.starts_with('-'),
    };
    if implies_serve {
        words.insert(1, "serve".into());
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_without_a_command_and_the_name_memcached_mean_serve() {
        for (typed, meant) in [
            ("xorcache -p 1", "xorcache serve -p 1"),
            ("/usr/bin/memcached", "/usr/bin/memcached serve"),
            ("memcached -V", "memcached serve -V"),
            ("xorcache -V", "xorcache -V"),
            ("xorcache", "xorcache"),
            ("memcached local -p 1", "memcached local -p 1"),
        ] {
            let words = with_command(typed.split(' ').map(OsString::from).collect());
            assert_eq!(words.join(" ".as_ref()), meant);
        }
    }
}
