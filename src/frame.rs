//! Values as bytes: postcard's encoding, bare or behind a 32-bit little-endian length.

use serde::{Deserialize, Serialize};

const PREFIX_BYTES: usize = 4;

/// Something a peer should never have sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // Most fields are one byte, and a call to memcpy costs more than they do.
        match bytes {
            [byte] => self.0.push(*byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Appends all but the last field, which it knows by its address.
struct Omit<'a> {
    out: Append<'a>,
    field: &'a [u8],
    /// How long the output was when the field came.
    omitted_at: Option<usize>,
}

impl postcard::ser_flavors::Flavor for Omit<'_> {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.out.try_push(byte)
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        if !std::ptr::eq(bytes, self.field) {
            return self.out.try_extend(bytes);
        }
        self.omitted_at = Some(self.out.0.len());
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        assert_eq!(self.omitted_at, Some(self.out.0.len()), "the tail is not the last field");
        Ok(())
    }
}

/// Appends `value` with no length. Returns how many bytes that took.
pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) -> usize {
    let start = out.len();
    postcard::serialize_with_flavor(value, Append(out)).expect("wire types have known lengths");
    out.len() - start
}

/// Reads the value that `bytes` starts with, and steps over it.
pub fn decode_next<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    let (value, rest) =
        postcard::take_from_bytes(bytes).map_err(|_| Malformed("a frame does not decode"))?;
    *bytes = rest;
    Ok(value)
}

/// Reads a value that fills `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T, Malformed> {
    let value = decode_next(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err(Malformed("a frame has bytes left over")) }
}

/// Appends `value` as a frame.
pub fn write(value: &impl Serialize, out: &mut Vec<u8>) {
    prefixed(out, |out| encode(value, out));
}

/// [`write`] without `tail`, which is the last field of `value` and must be sent next.
pub fn write_all_but(value: &impl Serialize, tail: &[u8], out: &mut Vec<u8>) {
    prefixed(out, |out| {
        let start = out.len();
        postcard::serialize_with_flavor(
            value,
            Omit { out: Append(out), field: tail, omitted_at: None },
        )
        .expect("wire types have known lengths");
        out.len() - start + tail.len()
    });
}

fn prefixed(out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>) -> usize) {
    let start = out.len();
    out.extend_from_slice(&[0; PREFIX_BYTES]);
    let len = body(out) as u32;
    out[start..start + PREFIX_BYTES].copy_from_slice(&len.to_le_bytes());
}

/// Reads the frame that `bytes` starts with and steps over it, if all of it is there.
pub fn read<'a, T: Deserialize<'a>>(
    bytes: &mut &'a [u8],
    max_len: usize,
) -> Result<Option<T>, Malformed> {
    let Some((prefix, rest)) = bytes.split_first_chunk::<PREFIX_BYTES>() else { return Ok(None) };
    let len = u32::from_le_bytes(*prefix) as usize;
    if len > max_len {
        return Err(Malformed("a frame is too long"));
    }
    let Some((body, rest)) = rest.split_at_checked(len) else { return Ok(None) };
    *bytes = rest;
    decode(body).map(Some)
}

/// How many more bytes the frame that `start` begins needs, as far as they tell.
pub fn missing_bytes(start: &[u8]) -> usize {
    let len = start.first_chunk().map_or(0, |prefix| u32::from_le_bytes(*prefix) as usize);
    (PREFIX_BYTES + len).saturating_sub(start.len())
}

/// Fills an empty batch from the front, until `next` has no more. Says whether it got any.
pub fn fill<T, E>(
    batch: &mut [Option<T>],
    mut next: impl FnMut() -> Result<Option<T>, E>,
) -> Result<bool, E> {
    for place in &mut *batch {
        *place = next()?;
        if place.is_none() {
            break;
        }
    }
    Ok(batch[0].is_some())
}

/// [`read`] for frames that this process wrote.
pub fn read_own<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Option<T> {
    read(bytes, usize::MAX).expect("a frame of our own decodes")
}
