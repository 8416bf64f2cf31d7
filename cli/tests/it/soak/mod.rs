//! The guarantees on real processes. `scripts/soak` runs the long versions.

mod damage;
mod memory;
mod real;
