//! The outcome of one check. Only a check that passes can do without a fix.

use std::fmt::{self, Display, Formatter};

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Ok(String),
    /// A node runs, but slower or less safely than it could.
    Warning {
        fault: String,
        fix: String,
    },
    /// A node would not start, or not serve.
    Failure {
        fault: String,
        fix: String,
    },
}

pub fn ok(fact: impl Display) -> Finding {
    Finding::Ok(fact.to_string())
}

pub fn warning(fault: impl Display, fix: impl Display) -> Finding {
    Finding::Warning { fault: fault.to_string(), fix: fix.to_string() }
}

pub fn failure(fault: impl Display, fix: impl Display) -> Finding {
    Finding::Failure { fault: fault.to_string(), fix: fix.to_string() }
}

/// Findings, each after what was checked.
#[derive(Default)]
pub struct Report(Vec<(&'static str, Finding)>);

impl Report {
    pub fn add(&mut self, subject: &'static str, finding: Finding) {
        self.0.push((subject, finding));
    }

    /// The subjects that failed.
    pub fn failures(&self) -> Vec<&'static str> {
        let failed = self.0.iter().filter(|(_, it)| matches!(it, Finding::Failure { .. }));
        failed.map(|&(subject, _)| subject).collect()
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (subject, finding) in &self.0 {
            let (mark, text, fix) = match finding {
                Finding::Ok(fact) => ("ok", fact, None),
                Finding::Warning { fault, fix } => ("warn", fault, Some(fix)),
                Finding::Failure { fault, fix } => ("FAIL", fault, Some(fix)),
            };
            // It may quote etcd or another node.
            writeln!(f, "{mark:<4}  {subject:<13}  {}", text.replace(char::is_control, " "))?;
            fix.iter().try_for_each(|fix| writeln!(f, "{:21}fix: {fix}", ""))?;
        }
        Ok(())
    }
}
