//! A code's name, as used in flags, files and messages.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::rdp::Rdp;
use super::rs::MAX_PARITY_COLUMNS;
use super::{Code, Family, MAX_COPIES, MAX_DATA_COLUMNS};

/// Why a string names no [`Code`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} is not a code: {cause}")]
pub struct ParseError {
    name: String,
    cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error("expected rdp:K+2, rs:K+M or copies:N, such as rdp:4+2")]
    Syntax,
    #[error("RDP takes 2 to {MAX_DATA_COLUMNS} data columns")]
    RdpData,
    #[error("RDP has exactly 2 parity columns")]
    RdpParity,
    #[error("Reed-Solomon takes 2 to {MAX_DATA_COLUMNS} data columns")]
    ReedSolomonData,
    #[error("Reed-Solomon takes 1 to {MAX_PARITY_COLUMNS} parity columns")]
    ReedSolomonParity,
    #[error("the number of copies must be 1 to {MAX_COPIES}")]
    Copies,
}

impl FromStr for Code {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        parse(name).map(Self).map_err(|cause| ParseError { name: name.to_owned(), cause })
    }
}

fn parse(name: &str) -> Result<Family, Cause> {
    match name.split_once(':') {
        Some(("rdp", text)) => match shape(text)? {
            (k, 2) => Rdp::new(k).map(Family::Rdp).ok_or(Cause::RdpData),
            _ => Err(Cause::RdpParity),
        },
        Some(("rs", text)) => match shape(text)? {
            (k @ 2..=MAX_DATA_COLUMNS, m @ 1..=MAX_PARITY_COLUMNS) => {
                Ok(Family::ReedSolomon { k: k as u8, m: m as u8 })
            }
            (2..=MAX_DATA_COLUMNS, _) => Err(Cause::ReedSolomonParity),
            _ => Err(Cause::ReedSolomonData),
        },
        Some(("copies", copies)) => match number(copies)? {
            copies @ 1..=MAX_COPIES => Ok(Family::Copies(copies as u8)),
            _ => Err(Cause::Copies),
        },
        _ => Err(Cause::Syntax),
    }
}

fn shape(text: &str) -> Result<(usize, usize), Cause> {
    let (data, parity) = text.split_once('+').ok_or(Cause::Syntax)?;
    Ok((number(data)?, number(parity)?))
}

fn number(text: &str) -> Result<usize, Cause> {
    // The standard parser would also take a sign.
    let digits_only = text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| digits_only).ok_or(Cause::Syntax)
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Family::Rdp(rdp) => write!(f, "rdp:{}+2", rdp.data_columns()),
            Family::ReedSolomon { k, m } => write!(f, "rs:{k}+{m}"),
            Family::Copies(copies) => write!(f, "copies:{copies}"),
        }
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Code {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_the_shape_and_round_trips() {
        for (name, data, parity, unit_kib) in [
            ("rdp:2+2", 2, 2, 2),
            ("rdp:3+2", 3, 2, 4),
            ("rdp:4+2", 4, 2, 4),
            ("rdp:5+2", 5, 2, 6),
            ("rdp:6+2", 6, 2, 6),
            ("rdp:7+2", 7, 2, 10),
            ("rdp:10+2", 10, 2, 10),
            ("rdp:11+2", 11, 2, 12),
            ("rdp:12+2", 12, 2, 12),
            ("rs:2+1", 2, 1, 4),
            ("rs:12+4", 12, 4, 4),
            ("copies:1", 1, 0, 4),
            ("copies:5", 1, 4, 4),
        ] {
            let code: Code = name.parse().unwrap();
            let shape = (code.data_columns(), code.parity_columns(), code.unit_bytes());
            assert_eq!(shape, (data, parity, unit_kib * 1024), "{name}");
            assert_eq!(code.to_string(), name);

            let json = serde_json::to_string(&code).unwrap();
            assert_eq!(json, format!("\"{name}\""));
            assert_eq!(serde_json::from_str::<Code>(&json).unwrap(), code);
            let mut buffer = [0; 16];
            let bytes = postcard::to_slice(&code, &mut buffer).unwrap();
            assert_eq!(postcard::from_bytes(bytes), Ok(code));
        }
        assert_eq!("copies:1".parse(), Ok(Code::UNPROTECTED));
    }

    #[test]
    fn a_bad_name_is_refused_with_its_cause() {
        for (name, cause) in [
            ("", Cause::Syntax),
            ("raid:4+2", Cause::Syntax),
            ("rdp:4", Cause::Syntax),
            ("rdp:4++2", Cause::Syntax),
            ("rdp:+2", Cause::Syntax),
            ("rdp:1+2", Cause::RdpData),
            ("rdp:13+2", Cause::RdpData),
            ("rdp:260+2", Cause::RdpData),
            ("rdp:4+3", Cause::RdpParity),
            ("rs:4", Cause::Syntax),
            ("rs:1+2", Cause::ReedSolomonData),
            ("rs:13+2", Cause::ReedSolomonData),
            ("rs:4+0", Cause::ReedSolomonParity),
            ("rs:4+5", Cause::ReedSolomonParity),
            ("copies:0", Cause::Copies),
            ("copies:6", Cause::Copies),
        ] {
            assert_eq!(name.parse::<Code>().unwrap_err().cause, cause, "{name}");
        }
        let error = serde_json::from_str::<Code>("\"rdp:13+2\"").unwrap_err().to_string();
        assert!(error.contains("2 to 12 data columns"), "{error}");
    }
}
