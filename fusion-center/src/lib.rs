//! The fusion center: reports in, estimates out.
//!
//! [`Center`] is a state machine with no clock, socket or disk inside. [`Server`] drives it with
//! real ones. This crate is internal to Millman: its interface may change in any release.

mod history;
mod journal;
pub mod limits;
mod machine;
mod partitions;
mod replica;
mod shell;

pub use history::{Event, EventKind};
pub use journal::{Commit, JetStreamOptions, Saved};
pub use machine::{
    Answer, AnswerJob, Center, Done, Loss, Moment, NodeStatus, Notice, Now, Outgoing, QueryError,
    Refusal, Session, Settings, TargetStatus, Work,
};
pub use partitions::{PARTITIONS, Partitions, partition_of};
pub use shell::{CenterError, Journal, Options, Parent, Server};
