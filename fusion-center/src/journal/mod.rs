//! What the center keeps so that it can resume after a crash.

pub(crate) mod events;
pub(crate) mod jetstream;
mod roster;
pub(crate) mod sqlite;

pub use self::jetstream::JetStreamOptions;
pub(crate) use self::{
    roster::{Roster, parse_stored},
    sqlite::Directory,
};
