//! Format 1 of data directories and of JetStream journals, which have most records in common.
//!
//! A record that derives `Serialize` is CBOR with field names, and one that derives `Message` is
//! protobuf. A new field needs a default that means what its absence meant. Any other change needs
//! a new format, in a module of its own, and a migration.

mod center;
mod filter;
mod fusion;
mod jetstream;
#[cfg(feature = "protobuf")]
mod log;
mod node;
mod recovery;
mod scene;
mod values;

#[cfg(feature = "protobuf")]
pub use log::*;
pub use {
    center::*, filter::*, fusion::*, jetstream::*, node::*, recovery::*, scene::*, values::*,
};

/// The names of the values in a data directory.
pub mod key {
    /// A center's [`Roster`](super::Roster).
    pub const ROSTER: &str = "roster";
    /// A center's [`Ledger`](super::Ledger).
    pub const LEDGER: &str = "ledger";
    /// Before a target's name: a center's [`Base`](super::Base), or a node's
    /// [`LocalFilter`](super::LocalFilter).
    pub const TARGET: &str = "target/";
    /// A center's [`Fusion`](super::Fusion) of an only target, with the events before the
    /// ledger's cut. It is read, and replaced by [`TARGET`] when that target's base next moves.
    pub const CHECKPOINT: &str = "checkpoint";
    /// A node's [`Identity`](super::Identity).
    pub const IDENTITY: &str = "identity";
    /// A node's [`NodeState`](super::NodeState).
    pub const STATE: &str = "state";
}
