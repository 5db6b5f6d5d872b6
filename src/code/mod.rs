//! Erasure codes and their vector kernels.
