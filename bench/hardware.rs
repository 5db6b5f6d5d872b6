//! The machine that a benchmark ran on.

use std::{fmt, fs};

use serde::Serialize;

use crate::sys::machine;

/// What a reader needs to judge a figure. Whatever `/proc` does not tell is left out.
#[derive(Serialize)]
pub struct Hardware {
    cpu: Option<String>,
    cpus: usize,
    /// The CPUs that this process may use, such as `0-3`.
    allowed_cpus: Option<String>,
    memory_mib: Option<u64>,
    linux: Option<String>,
}

impl Hardware {
    pub fn detect() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpuinfo = read("/proc/cpuinfo");
        Self {
            cpu: field(&cpuinfo, "model name"),
            cpus: cpuinfo.lines().filter(|line| line.starts_with("processor")).count(),
            allowed_cpus: field(&read("/proc/self/status"), "Cpus_allowed_list"),
            memory_mib: machine::memory_bytes().map(|bytes| bytes >> 20),
            linux: Some(machine::kernel_release()).filter(|release| !release.is_empty()),
        }
    }
}

/// How much of the machine's time its hypervisor has given to others, which spoils timings.
pub struct Steal {
    stolen_ticks: u64,
    all_ticks: u64,
}

impl Steal {
    pub fn so_far() -> Self {
        let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
        let fields = stat.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = fields.map_while(|field| field.parse().ok()).collect();
        Self { stolen_ticks: *ticks.get(7).unwrap_or(&0), all_ticks: ticks.iter().sum() }
    }

    /// The first line of a report: the machine, and what it has lost since `self`.
    pub fn heading(&self) -> String {
        let now = Self::so_far();
        let share = now.stolen_ticks.saturating_sub(self.stolen_ticks) as f64
            / now.all_ticks.saturating_sub(self.all_ticks).max(1) as f64;
        format!(
            "{}; {:.0}% of the time stolen by the hypervisor.",
            Hardware::detect(),
            100.0 * share
        )
    }
}

fn field(text: &str, name: &str) -> Option<String> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned())
}

impl fmt::Display for Hardware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} x {}", self.cpus, self.cpu.as_deref().unwrap_or("unknown CPU"))?;
        if let Some(mib) = self.memory_mib {
            write!(f, ", {mib} MiB")?;
        }
        if let Some(linux) = &self.linux {
            write!(f, ", Linux {linux}")?;
        }
        Ok(())
    }
}
