//! The records of every stored format, apart from the types that run.
//!
//! The names here are the names on disk, so they never change. A running type says how it maps
//! to its record by implementing [`Stored`], and is then free to be renamed or reshaped.
//!
//! This crate is internal to Millman. The formats are stable; this interface is not.

pub mod format1;
mod stored;

pub use stored::Stored;
