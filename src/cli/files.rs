//! Reading the small files that people write by hand, as their editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

const MAX_BYTES: u64 = 1 << 20;

/// The text of a file in UTF-8 or UTF-16, with lines that end in `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    decode(&read(path)?).map_err(|line| {
        anyhow!("{}, line {line}: this is not UTF-8 text; save the file as UTF-8", path.display())
    })
}

/// A secret: text without the white space around it, or else bytes as they are.
pub fn read_secret(path: &Path) -> Result<Vec<u8>> {
    let bytes = read(path)?;
    let secret = decode(&bytes).map_or(bytes, |text| text.trim().into());
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(secret)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    (File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "{} is larger than 1 MiB", path.display());
    Ok(bytes)
}

/// The error is the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    // These files begin with ASCII, so UTF-16 shows even without its byte-order mark.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let bad_line = text.lines().position(|line| line.contains([char::REPLACEMENT_CHARACTER, '\0']));
    bad_line.map_or(Ok(text), |at| Err(at + 1))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units = pairs.iter().copied().map(unit).chain(odd_byte.iter().map(|_| 0));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_editors_form_of_a_text_reads_the_same() {
        let text = "zone = \"zürich\"\nport = 1\n";
        for form in [text.to_owned(), text.replace('\n', "\r\n"), format!("\u{feff}{text}")] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| form.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [form.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(decode(&bytes).as_deref(), Ok(text), "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert_eq!(decode(b"port = 1\r\nzone = \"z\xfcrich\""), Err(2));
    }
}
