//! A child process whose output is kept, and shown if the test fails.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::{BINARY, Sandbox, Scratch, wait_for, wait_until, xorcache};

const SHOWN_LINES: usize = 200;
const GRACE: Duration = Duration::from_secs(3);

pub struct Process {
    child: Child,
    command: String,
    log_dir: Scratch,
}

impl Process {
    /// Runs `xorcache ARGS -p PORT` on the sandbox's ports.
    pub fn xorcache(sandbox: &Sandbox, args: &str) -> Self {
        Self::xorcache_in(&[], sandbox, args)
    }

    /// Likewise, with these environment variables.
    pub fn xorcache_in(environment: &[(&str, &str)], sandbox: &Sandbox, args: &str) -> Self {
        let mut command = Command::new(BINARY);
        command.envs(environment.iter().copied());
        command.args(args.split_whitespace()).args(["-p", &sandbox.addr(0).port().to_string()]);
        Self::spawn(command.env("RUST_BACKTRACE", "1"))
    }

    /// Runs `xorcache ARGS` to its end, which must be a success.
    #[track_caller]
    pub fn succeed(args: &str) {
        assert_eq!(xorcache(args).wait_exit(), Some(0), "xorcache {args}");
    }

    pub fn spawn(command: &mut Command) -> Self {
        let log_dir = Scratch::create();
        let log = |name| File::create(log_dir.path(name)).unwrap();
        let child =
            command.stdin(Stdio::null()).stdout(log("stdout")).stderr(log("stderr")).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("cannot run {command:?}: {error} (`make test` installs what the tests need)")
        });
        Self { child, command: format!("{command:?}"), log_dir }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.log("stdout")
    }

    pub fn stderr(&self) -> String {
        self.log("stderr")
    }

    /// Does nothing once the process is reaped, since its pid may be another's by then.
    pub fn signal(&mut self, signal: Signal) {
        if self.status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn wait_ready(&mut self) {
        wait_until("the `ready` line", || {
            assert_eq!(self.status(), None, "exited before it was ready");
            self.stdout().lines().any(|line| line.starts_with("ready"))
        });
    }

    /// The exit status, or `None` if a signal ended the process.
    #[track_caller]
    pub fn wait_exit(&mut self) -> Option<i32> {
        wait_for("the process to exit", || self.status()).code()
    }

    pub fn has_exited(&self) -> bool {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        !matches!(waitid(WaitId::Pid(Pid::from_child(&self.child)), peek), Ok(None))
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_dir.path(name)).unwrap_or_default()).into_owned()
    }

    fn show_logs(&self) {
        for name in ["stdout", "stderr"] {
            println!("---- {}, from {}", self.log_dir.path(name).display(), self.command);
            let log = self.log(name);
            let skipped = log.lines().count().saturating_sub(SHOWN_LINES);
            log.lines().skip(skipped).for_each(|line| println!("{line}"));
        }
    }

    /// SIGTERM first, so that a supervisor can reap its nodes and remove its files.
    fn stop(&mut self) {
        self.signal(Signal::TERM);
        let start = Instant::now();
        while self.status().is_none() && start.elapsed() < GRACE {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
        if thread::panicking() {
            self.show_logs();
        }
    }
}
