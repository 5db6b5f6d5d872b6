//! The flags of `serve` that a cluster's definition overrules.

use super::Arguments;
use crate::cluster::Spec;

/// What `-m`, `-I` and `-M` ask for.
#[derive(Default)]
pub struct Limits {
    pub memory_bytes: Option<u64>,
    max_value_bytes: Option<u32>,
    never_evicts: bool,
}

impl Limits {
    pub fn of(arguments: &Arguments) -> Limits {
        Limits {
            memory_bytes: arguments.memory_limit,
            max_value_bytes: arguments.max_item_size,
            never_evicts: arguments.disable_evictions,
        }
    }

    /// One sentence for each flag that would not have its way.
    pub fn overruled_by(&self, Spec { memory_bytes, limits, .. }: &Spec) -> Vec<String> {
        let ignored =
            |flag, defined| format!("{flag} is ignored: the cluster's definition says {defined}");
        let mut faults = Vec::new();
        if self.memory_bytes.is_some_and(|asked| asked != *memory_bytes) {
            faults.push(ignored("-m", format!("{} MiB per node", memory_bytes >> 20)));
        }
        if self.max_value_bytes.is_some_and(|asked| asked != limits.max_value_bytes) {
            faults.push(ignored("-I", format!("{} bytes", limits.max_value_bytes)));
        }
        if self.never_evicts && limits.evict {
            faults.push(ignored("-M", "to evict".into()));
        }
        faults
    }
}
