//! Where index entries are kept: one dense array per entry size.
//!
//! An array has no gaps, since its last entry moves into the place of one that is removed. So the
//! memory in use depends on the items alone, not on their history, and a follower needs no more
//! than the owner. Arrays are cut into pages, so that growth never copies more than one page.

use super::entry::{self, Entry, EntryMut, STEP_BYTES};

const PAGE_ENTRIES: u32 = 4096;
/// Class `c` holds the entries of `c * STEP_BYTES` bytes.
pub const CLASSES: usize = entry::MAX_BYTES / STEP_BYTES + 1;

/// A page number and a place in that page. Any removal from the index may invalidate it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u32);

struct Page {
    bytes: Vec<u8>,
    entry_bytes: usize,
}

#[derive(Default)]
struct Class {
    pages: Vec<u32>,
    len: u32,
}

#[derive(Default)]
pub struct Entries {
    pages: Vec<Page>,
    unused_pages: Vec<u32>,
    /// Grows to the largest class seen.
    classes: Vec<Class>,
}

impl Entries {
    pub fn get(&self, id: EntryId) -> Entry<'_> {
        let page = &self.pages[id.page()];
        Entry(&page.bytes[id.place() * page.entry_bytes..][..page.entry_bytes])
    }

    pub fn get_mut(&mut self, id: EntryId) -> EntryMut<'_> {
        let page = &mut self.pages[id.page()];
        EntryMut(&mut page.bytes[id.place() * page.entry_bytes..][..page.entry_bytes])
    }

    pub fn class_len(&self, class: usize) -> u32 {
        self.classes.get(class).map_or(0, |class| class.len)
    }

    /// The entry at `position` of a class's array.
    pub fn id_at(&self, class: usize, position: u32) -> EntryId {
        let page = self.classes[class].pages[(position / PAGE_ENTRIES) as usize];
        EntryId(page * PAGE_ENTRIES + position % PAGE_ENTRIES)
    }

    pub fn ids(&self) -> impl Iterator<Item = EntryId> {
        (0..CLASSES)
            .flat_map(move |class| (0..self.class_len(class)).map(move |at| self.id_at(class, at)))
    }

    /// The entry that [`Entries::swap_remove`] would move into the place of `id`.
    pub fn last_like(&self, id: EntryId) -> EntryId {
        let class = self.pages[id.page()].entry_bytes / STEP_BYTES;
        self.id_at(class, self.classes[class].len - 1)
    }

    /// Adds a zeroed entry.
    pub fn push(&mut self, entry_bytes: usize) -> EntryId {
        let class = entry_bytes / STEP_BYTES;
        if self.classes.len() <= class {
            self.classes.resize_with(class + 1, Class::default);
        }
        let position = self.classes[class].len;
        if position.is_multiple_of(PAGE_ENTRIES) {
            let page = self.open_page(entry_bytes);
            self.classes[class].pages.push(page);
        }
        self.classes[class].len += 1;
        let id = self.id_at(class, position);
        self.pages[id.page()].grow();
        id
    }

    pub fn swap_remove(&mut self, id: EntryId) {
        let last = self.last_like(id);
        let entry_bytes = self.pages[id.page()].entry_bytes;
        let (from, to) = (last.place() * entry_bytes, id.place() * entry_bytes);
        match self.pages.get_disjoint_mut([last.page(), id.page()]) {
            Ok([source, target]) => {
                target.bytes[to..to + entry_bytes].copy_from_slice(&source.bytes[from..]);
            }
            Err(_same_page) => self.pages[id.page()].bytes.copy_within(from.., to),
        }
        self.pages[last.page()].shrink();
        let class = &mut self.classes[entry_bytes / STEP_BYTES];
        class.len -= 1;
        if last.place() == 0 {
            self.unused_pages.extend(class.pages.pop());
        }
    }

    fn open_page(&mut self, entry_bytes: usize) -> u32 {
        let Some(page) = self.unused_pages.pop() else {
            self.pages.push(Page { bytes: Vec::new(), entry_bytes });
            return self.pages.len() as u32 - 1;
        };
        self.pages[page as usize].entry_bytes = entry_bytes;
        page
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.pages.iter().map(|page| size_of::<Page>() + page.bytes.capacity()).sum()
    }
}

impl EntryId {
    fn page(self) -> usize {
        (self.0 / PAGE_ENTRIES) as usize
    }

    fn place(self) -> usize {
        (self.0 % PAGE_ENTRIES) as usize
    }
}

impl Page {
    fn grow(&mut self) {
        let len = self.bytes.len() + self.entry_bytes;
        if len > self.bytes.capacity() {
            let capacity = (len + self.headroom()).min(PAGE_ENTRIES as usize * self.entry_bytes);
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.resize(len, 0);
    }

    fn shrink(&mut self) {
        let len = self.bytes.len() - self.entry_bytes;
        self.bytes.truncate(len);
        if self.bytes.capacity() > len + 2 * self.headroom() {
            self.bytes.shrink_to(len + self.headroom());
        }
    }

    /// Spare capacity, so that a steady number of entries needs no allocation.
    fn headroom(&self) -> usize {
        self.bytes.len() / 8 + 4 * self.entry_bytes
    }
}
