//! What a worker's logic asks of the machine.

use std::sync::{Arc, Mutex, MutexGuard};

use crate::cluster::Spec;
use crate::node::{Host, Process};
use crate::server::Config;
use crate::store::Memory;
use crate::sys::{self, Arena, Pages, clock};

/// Its clones share one account of the pages in use.
#[derive(Clone)]
pub struct Machine {
    unchanging: Process,
    started_us: u64,
    may_reserve: bool,
    /// The worst that any arena has had.
    pages: Arc<Mutex<Option<Pages>>>,
}

impl Machine {
    pub fn new(config: &Config, spec: &Spec) -> Machine {
        let unchanging = Process {
            pid: std::process::id(),
            threads: config.workers.into(),
            limit_maxbytes: spec.memory_bytes,
            max_connections: config.max_connections,
            ..Process::default()
        };
        let may_reserve = Arena::can_reserve(spec.memory_bytes as usize);
        Machine { unchanging, started_us: clock::mono_us(), may_reserve, pages: Arc::default() }
    }

    fn pages(&self) -> MutexGuard<'_, Option<Pages>> {
        self.pages.lock().expect("a panic ends the process")
    }
}

impl Host for Machine {
    fn arena(&self, len_bytes: usize) -> Box<dyn Memory> {
        let mut arena = Arena::new(len_bytes, self.may_reserve).unwrap_or_else(|error| {
            tracing::error!("cannot map an arena of {len_bytes} bytes: {error}; lower -m");
            std::process::exit(1)
        });
        arena.begin_with_small_pages();
        let mut worst = self.pages();
        if worst.is_none_or(|worst| arena.pages() < worst) {
            *worst = Some(arena.pages());
            tracing::info!("huge pages for arenas: {}", arena.pages().name());
        }
        Box::new(arena)
    }

    fn discard(&self, garbage: Box<dyn Send>) {
        // If no thread can be had, the closure is dropped here, garbage and all.
        let _ = std::thread::Builder::new().name("discard".into()).spawn(|| drop(garbage));
    }

    fn process(&self) -> Process {
        let (rusage_user_us, rusage_system_us) = sys::process::cpu_time_us();
        Process {
            uptime_secs: (clock::mono_us() - self.started_us) / 1_000_000,
            rusage_user_us,
            rusage_system_us,
            huge_pages: self.pages().unwrap_or(Pages::Small).name(),
            ..self.unchanging
        }
    }
}
