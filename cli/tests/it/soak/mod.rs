//! The guarantees on real processes. `scripts/soak` runs the long versions.

mod memory;
mod real;
