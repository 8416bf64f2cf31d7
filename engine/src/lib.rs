//! The state machines of a node and a center.

#[doc(hidden)]
pub mod center;
#[doc(hidden)]
pub mod node;
