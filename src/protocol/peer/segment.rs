//! How the channels of a link share one stream.
//!
//! ```text
//! data:     | channel 0..=3 | length, 24 bits LE | that channel's next bytes |
//! credits:  | 4             | 32                 | bytes received so far on each channel, u64 LE |
//! ```

use super::{Channel, Malformed};

const HEADER_BYTES: usize = 4;
const CREDITS_KIND: u8 = Channel::ALL.len() as u8;
const CREDITS_BYTES: usize = 8 * Channel::ALL.len();

/// A piece of the stream. Data may be read in smaller pieces than it was written in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment<'a> {
    Data(Channel, &'a [u8]),
    /// Also the link's heartbeat, and the point to resume from on a new stream.
    Credits([u64; Channel::ALL.len()]),
}

impl Segment<'_> {
    pub fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Segment::Data(channel, bytes) => {
                Segment::begin_data(channel, bytes.len(), out);
                out.extend_from_slice(bytes);
            }
            Segment::Credits(received) => {
                write_header(CREDITS_KIND, CREDITS_BYTES, out);
                out.extend(received.iter().flat_map(|count| count.to_le_bytes()));
            }
        }
    }

    /// Writes the header of a data segment. `len` bytes must follow.
    pub fn begin_data(channel: Channel, len: usize, out: &mut Vec<u8>) {
        write_header(channel as u8, len, out);
    }
}

fn write_header(kind: u8, len: usize, out: &mut Vec<u8>) {
    assert!(len < 1 << 24);
    out.extend_from_slice(&((len as u32) << 8 | u32::from(kind)).to_le_bytes());
}

/// Reads segments from a stream that is cut anywhere.
#[derive(Debug, Default)]
pub struct SegmentReader {
    /// A header, and the body of a credits segment.
    partial: Vec<u8>,
    /// The data segment being read, and how much of it is to come.
    data: Option<(Channel, usize)>,
}

impl SegmentReader {
    /// The next segment in `input`, or `None` once all of it is used.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Segment<'a>>, Malformed> {
        while !input.is_empty() {
            if let Some((channel, len)) = self.data.take() {
                let (bytes, rest) = input.split_at(len.min(input.len()));
                *input = rest;
                self.data = (bytes.len() < len).then_some((channel, len - bytes.len()));
                return Ok(Some(Segment::Data(channel, bytes)));
            }
            if !self.fill(input, HEADER_BYTES) {
                break;
            }
            let len = u32::from_le_bytes([self.partial[1], self.partial[2], self.partial[3], 0]);
            if let Some(&channel) = Channel::ALL.get(usize::from(self.partial[0])) {
                self.data = Some((channel, len as usize));
                self.partial.clear();
            } else if (self.partial[0], len as usize) != (CREDITS_KIND, CREDITS_BYTES) {
                return Err(Malformed("a segment is of no known kind"));
            } else if self.fill(input, HEADER_BYTES + CREDITS_BYTES) {
                let (counts, _) = self.partial[HEADER_BYTES..].as_chunks();
                let received = std::array::from_fn(|at| u64::from_le_bytes(counts[at]));
                self.partial.clear();
                return Ok(Some(Segment::Credits(received)));
            }
        }
        Ok(None)
    }

    /// Whether some of the latest data segment is still to come.
    pub fn is_within_data(&self) -> bool {
        self.data.is_some()
    }

    fn fill(&mut self, input: &mut &[u8], len: usize) -> bool {
        let (bytes, rest) = input.split_at(len.saturating_sub(self.partial.len()).min(input.len()));
        self.partial.extend_from_slice(bytes);
        *input = rest;
        self.partial.len() >= len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_same_however_the_stream_is_cut() {
        let mut stream = Vec::new();
        Segment::Data(Channel::Log, b"abc").write(&mut stream);
        Segment::Credits([1, 2, 3, u64::MAX]).write(&mut stream);
        Segment::Data(Channel::Log, b"de").write(&mut stream);
        for size in 1..=stream.len() {
            let (mut reader, mut data, mut credits) = (SegmentReader::default(), vec![], vec![]);
            for mut piece in stream.chunks(size) {
                while let Some(segment) = reader.next(&mut piece).unwrap() {
                    match segment {
                        Segment::Data(Channel::Log, bytes) => data.extend_from_slice(bytes),
                        other => credits.push(other),
                    }
                }
            }
            assert_eq!(data, b"abcde");
            assert_eq!(credits, [Segment::Credits([1, 2, 3, u64::MAX])]);
        }
    }

    #[test]
    fn refuses_unknown_kinds_and_odd_credits() {
        for header in [[5, 0, 0, 0], [4, 31, 0, 0]] {
            assert!(SegmentReader::default().next(&mut &header[..]).is_err());
        }
    }
}
