//! A quick guess at the keys of pipelined requests, so that their items can be prefetched.
//!
//! It checks nothing. A wrong guess only wastes the prefetch.

use super::binary::HEADER_BYTES;
use super::text::{Words, number};

/// Yields the keys in a client's bytes, which begin with a request.
pub struct Scout<'a> {
    is_binary: bool,
    /// The keys that are left of a retrieval.
    keys: Words<'a>,
    /// From the next request on.
    rest: &'a [u8],
}

impl<'a> Scout<'a> {
    pub fn new(input: &'a [u8], is_binary: bool) -> Self {
        Scout { is_binary, keys: Words::new(b""), rest: input }
    }

    /// Whether it has given a key of `unread`, which is an end of its input, or has no more.
    pub fn is_ahead_of(&self, unread: &[u8]) -> bool {
        let next = if self.keys.rest().is_empty() { self.rest } else { self.keys.rest() };
        next.is_empty() || next.as_ptr() > unread.as_ptr()
    }

    fn next_binary(&mut self) -> Option<&'a [u8]> {
        let (header, body) = std::mem::take(&mut self.rest).split_first_chunk::<HEADER_BYTES>()?;
        let key_len = u16::from_be_bytes([header[2], header[3]]);
        let body_len = u32::from_be_bytes([header[8], header[9], header[10], header[11]]);
        self.rest = body.get(body_len as usize..).unwrap_or_default();
        body.get(header[4].into()..)?.get(..key_len.into())
    }

    fn next_text(&mut self) -> Option<&'a [u8]> {
        let input = std::mem::take(&mut self.rest);
        let (line, rest) = input.split_at(memchr::memchr(b'\n', input)? + 1);
        let mut words = Words::new(line.trim_ascii_end());
        let (name, key) = (words.next()?, words.next().unwrap_or_default());
        let value_len = match name {
            b"get" | b"gets" => {
                self.keys = words;
                None
            }
            b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => words.nth(2),
            b"ms" => words.next(),
            _ => None,
        };
        let block_len = value_len.and_then(number::<u32>).map_or(0, |len| len as usize + 2);
        self.rest = rest.get(block_len..).unwrap_or_default();
        Some(key)
    }
}

impl<'a> Iterator for Scout<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        if self.is_binary {
            self.next_binary()
        } else {
            self.keys.next().or_else(|| self.next_text())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_keys_and_skips_the_values() {
        let text =
            b"get a b\r\nset c 0 0 7\r\nget x\r\n\r\nms d 1 T9\r\ny\r\nmg e v\r\nadd f 0 0 9\r\nz";
        assert_eq!(Scout::new(text, false).collect::<Vec<_>>().concat(), b"abcdef");

        let header = |extras, body| {
            [&[0x80, 1, 0, 1, extras, 0, 0, 0, 0, 0, 0, body][..], &[0; 12]].concat()
        };
        let binary = [&header(2, 4), &b"..a."[..], &header(0, 1), b"b", &header(0, 1)].concat();
        assert_eq!(Scout::new(&binary, true).collect::<Vec<_>>().concat(), b"ab");
    }
}
