//! The words of a command line, and the numbers among them.

/// Splits on runs of spaces. No other byte separates words.
#[derive(Clone, Debug)]
pub struct Words<'a> {
    rest: &'a [u8],
}

impl<'a> Words<'a> {
    /// The words of a line without its ending.
    pub fn new(line: &'a [u8]) -> Self {
        Self { rest: skip_spaces(line) }
    }

    /// The line from the next word on; empty if there is none.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        if self.rest.is_empty() {
            return None;
        }
        let len = self.rest.iter().position(|&byte| byte == b' ').unwrap_or(self.rest.len());
        let (word, rest) = self.rest.split_at(len);
        self.rest = skip_spaces(rest);
        Some(word)
    }
}

fn skip_spaces(mut bytes: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// A decimal number with an optional sign, if `T` can hold it. Like memcached, it allows tabs and
/// the like on either side.
pub fn number<T: TryFrom<i128>>(word: &[u8]) -> Option<T> {
    let (sign, digits) = match word.trim_ascii() {
        [b'-', digits @ ..] => (-1, digits),
        [b'+', digits @ ..] => (1, digits),
        digits => (1, digits),
    };
    if digits.is_empty() {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        sum.checked_mul(10)?.checked_add(digit.into())
    })?;
    T::try_from(sign * i128::from(magnitude)).ok()
}
