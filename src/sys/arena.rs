//! The memory behind arenas: reserved huge pages if there are any, else transparent ones.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::{fs, io, slice};

use memmap2::{Advice, MmapMut, MmapOptions, UncheckedAdvice};

use super::machine;
use crate::store::Memory;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The pages behind an arena, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pages {
    Small,
    Transparent,
    Reserved,
}

impl Pages {
    /// As `stats` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Pages::Small => "none",
            Pages::Transparent => "transparent",
            Pages::Reserved => "hugetlb",
        }
    }
}

/// Zeroed memory that starts on a huge page boundary.
pub struct Arena {
    start: NonNull<u8>,
    len_bytes: usize,
    backing: Backing,
}

// SAFETY: the arena owns its mapping, which is tied to no thread.
unsafe impl Send for Arena {}

enum Backing {
    Reserved(Layout),
    Mapped { map: MmapMut, pages: Pages },
}

impl Arena {
    /// Takes the best pages to be had, reserved ones only if [`Arena::can_reserve`] said so.
    pub fn new(len_bytes: usize, may_reserve: bool) -> io::Result<Arena> {
        let reserved = may_reserve.then(|| Arena::reserved(len_bytes)).flatten();
        reserved.map_or_else(|| Arena::mapped(len_bytes), Ok)
    }

    /// Keeps the start on small pages. A worker has many arenas, and a huge page for the first item
    /// of each wastes memory. Where a hypervisor has yet to back them, it also outlasts a lease.
    pub fn begin_with_small_pages(&mut self) {
        let Backing::Mapped { map, .. } = &self.backing else { return };
        let skipped = self.start.addr().get() - map.as_ptr().addr();
        let _ = map.advise_range(Advice::NoHugePage, skipped, HUGE_PAGE_BYTES.min(self.len_bytes));
    }

    pub fn pages(&self) -> Pages {
        match self.backing {
            Backing::Reserved(_) => Pages::Reserved,
            Backing::Mapped { pages, .. } => pages,
        }
    }

    fn reserved(len_bytes: usize) -> Option<Arena> {
        // hugepage-rs panics unless it finds this line, and larger pages would mostly be wasted.
        let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
        meminfo.lines().find(|line| line.split_whitespace().eq(["Hugepagesize:", "2048", "kB"]))?;
        let layout = Layout::from_size_align(len_bytes.max(1), HUGE_PAGE_BYTES).ok()?;
        let layout = layout.pad_to_align();
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { hugepage_rs::alloc(layout) })?;
        Some(Arena { start, len_bytes, backing: Backing::Reserved(layout) })
    }

    /// Whether this many bytes of reserved huge pages can really be had. Beyond a cgroup's limit
    /// they can be mapped, and the first touch raises SIGBUS. It touches them all, so ask once,
    /// before any lease depends on this thread.
    pub fn can_reserve(len_bytes: usize) -> bool {
        Arena::reserved(len_bytes).is_some_and(|arena| {
            let len_bytes = len_bytes.next_multiple_of(HUGE_PAGE_BYTES);
            // SAFETY: the range is the mapping just made, and populating changes no byte of it.
            unsafe {
                libc::madvise(arena.start.as_ptr().cast(), len_bytes, libc::MADV_POPULATE_WRITE)
                    == 0
            }
        })
    }

    /// Costs no memory until it is written.
    fn mapped(len_bytes: usize) -> io::Result<Arena> {
        let mut map =
            MmapOptions::new().len(len_bytes + HUGE_PAGE_BYTES).no_reserve_swap().map_anon()?;
        let skipped = map.as_ptr().align_offset(HUGE_PAGE_BYTES);
        let is_advised = map.advise_range(Advice::HugePage, skipped, len_bytes).is_ok();
        let is_enabled = machine::has_transparent_huge_pages();
        let pages = if is_advised && is_enabled { Pages::Transparent } else { Pages::Small };
        let start = NonNull::from(&mut map[skipped..]).cast();
        Ok(Arena { start, len_bytes, backing: Backing::Mapped { map, pages } })
    }
}

impl Memory for Arena {
    fn bytes(&self) -> &[u8] {
        // SAFETY: the backing holds `len_bytes` initialised bytes from `start` while `self` lives.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len_bytes) }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `&mut self` excludes other borrows.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len_bytes) }
    }

    fn surrender(self: Box<Self>) -> Box<dyn Send> {
        // Reserved pages are quick to free, and the next arena needs them at once.
        if self.pages() == Pages::Reserved { Box::new(()) } else { self }
    }

    fn release_from(&mut self, offset: usize) {
        // Reserved pages stay: the index cannot use them, and taking them back could raise SIGBUS.
        let Backing::Mapped { map, .. } = &self.backing else { return };
        // SAFETY: the call takes no pointers.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let skipped = self.start.addr().get() - map.as_ptr().addr();
        let from = skipped + offset.next_multiple_of(page_bytes);
        if let Some(len_bytes) = map.len().checked_sub(from) {
            // SAFETY: the range is in the mapping, and `&mut self` shows that none of it is
            // borrowed. If the call fails, the pages merely stay.
            let _ =
                unsafe { map.unchecked_advise_range(UncheckedAdvice::DontNeed, from, len_bytes) };
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if let Backing::Reserved(layout) = self.backing {
            // SAFETY: `start` came from `hugepage_rs::alloc` with this layout.
            unsafe { hugepage_rs::dealloc(self.start.as_ptr(), layout) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN_BYTES: usize = (5 << 20) + 6144;

    fn is_resident(arena: &Arena, offset: usize) -> bool {
        let mut state = 0;
        let page = arena.bytes()[offset..].as_ptr().cast_mut().cast();
        // SAFETY: a length of one byte covers one page, whose state fits in `state`.
        assert_eq!(unsafe { libc::mincore(page, 1, &mut state) }, 0);
        state & 1 == 1
    }

    #[test]
    fn an_arena_is_aligned_zeroed_and_as_long_as_asked() {
        let arena = Arena::new(LEN_BYTES, Arena::can_reserve(LEN_BYTES)).unwrap();
        println!("huge pages: {}", arena.pages().name());
        assert!(arena.bytes().as_ptr().addr().is_multiple_of(HUGE_PAGE_BYTES));
        assert!(arena.bytes() == vec![0; LEN_BYTES]);
    }

    #[test]
    fn the_first_item_costs_no_huge_page() {
        let mut arena = Arena::mapped(LEN_BYTES).unwrap();
        arena.begin_with_small_pages();
        arena.bytes_mut()[0] = 7;
        assert!(is_resident(&arena, 0) && !is_resident(&arena, HUGE_PAGE_BYTES / 2));
    }

    #[test]
    fn a_mapping_holds_memory_only_from_first_use_to_release() {
        let (kept, far) = ((1 << 20) + 100, 3 << 20);
        let mut arena = Arena::mapped(LEN_BYTES).unwrap();
        assert!(!is_resident(&arena, far));
        arena.bytes_mut().fill(7);
        assert!(is_resident(&arena, far));
        arena.bytes_mut()[kept..].fill(0);
        arena.release_from(kept);
        assert!(!is_resident(&arena, far));
        arena.release_from(LEN_BYTES);
        assert!(arena.bytes()[..kept].iter().all(|&byte| byte == 7));
        assert!(arena.bytes()[kept..].iter().all(|&byte| byte == 0));
    }
}
