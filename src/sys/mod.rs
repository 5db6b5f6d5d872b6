//! The operating system: io_uring, huge pages, pinning and rings.
