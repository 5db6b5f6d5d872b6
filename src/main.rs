//! The `xorcache` binary.

fn main() -> std::process::ExitCode {
    xorcache::cli::main()
}
