//! ROS messages and bags, with no ROS installation.
//!
//! A [`Bag`] gives [`Message`]s as bytes. A [`Schema`], parsed from the definition that the bag holds, decodes
//! them into [`Value`]s. [`Standard`] knows what the values of the common sensor messages mean.

mod bag;
mod builtin;
mod decode;
mod encode;
mod recorder;
mod schema;
mod standard;
mod transforms;
mod value;

pub use self::{
    bag::{Bag, BagError, CHUNK_LIMIT, Channel, Contents, Message, Messages, Topic},
    encode::{Encoded, Fix, Odometry, text},
    recorder::Recorder,
    schema::{Encoding, Schema},
    standard::{Measurement, Standard},
    transforms::Transforms,
    value::Value,
};
