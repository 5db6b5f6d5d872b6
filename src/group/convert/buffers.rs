//! The buffers of an executor's parts, kept while jobs keep coming.

use std::rc::Rc;

use crate::cluster::Spec;
use crate::protocol::peer::Malformed;

/// Far more than the windows of jobs and of links allow in one epoch.
const MAX_LENT: usize = 4096;

#[derive(Default)]
pub struct Buffers {
    /// The latest last, since it is the likeliest to be in the cache. A link may still hold any.
    used: Vec<Rc<Vec<u8>>>,
    has_served_lately: bool,
}

impl Buffers {
    /// A buffer as long as a run that nobody shares, with any content.
    pub fn take(&mut self, spec: &Spec) -> Result<Rc<Vec<u8>>, Malformed> {
        self.has_served_lately = true;
        match self.used.iter().rposition(is_free) {
            Some(at) => Ok(self.used.remove(at)),
            None if self.used.len() < MAX_LENT => Ok(Rc::new(vec![0; spec.run_bytes()])),
            None => Err(Malformed("more parts on their way than the windows allow")),
        }
    }

    pub fn put_back(&mut self, buffer: Rc<Vec<u8>>) {
        self.used.push(buffer);
    }

    /// Frees those that are not lent, if none has been taken since the last call.
    pub fn relax(&mut self) {
        if !std::mem::take(&mut self.has_served_lately) {
            self.used.retain(|buffer| !is_free(buffer));
        }
    }
}

fn is_free(buffer: &Rc<Vec<u8>>) -> bool {
    Rc::strong_count(buffer) == 1
}

/// The bytes of a buffer that has not been lent since it was taken.
pub fn unshared(buffer: &mut Rc<Vec<u8>>) -> &mut [u8] {
    Rc::get_mut(buffer).expect("nobody else has it")
}
