//! One topic of a bag.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use millman_estimation::Time;
use millman_ros::{Bag, BagError, Channel, Message, Messages};

use super::Rows;
use crate::{LogSpec, log::formats::Line};

/// A recorder may swap messages. So many are held back and sorted, which spares sorting the whole log in memory.
const SORTED: usize = 256;

pub(in crate::log) struct Recorded {
    pub rows: Rows,
    pub format: &'static str,
    messages: Messages,
    /// That of the last message.
    channel: Arc<Channel>,
    /// How many messages have been read.
    count: usize,
    held: BinaryHeap<Reverse<(Option<Time>, usize, String)>>,
    damage: Vec<String>,
}

impl Recorded {
    pub fn open(spec: &LogSpec, bag: &Bag) -> Result<Self, String> {
        let Some(topic) = spec.topic() else {
            return Err(format!(
                "it is {}, so `topic` must say what to read. {}",
                bag.format(),
                topics(bag)?
            ));
        };
        let (mut messages, mut damage) = (bag.messages(Some(topic)), Vec::new());
        let Some(first) = next_sound(&mut messages, &mut damage)? else {
            return Err(format!("it has no message on the topic `{topic:.100}`. {}", topics(bag)?));
        };
        let rows = first.channel.schema().and_then(|schema| Rows::new(spec, schema));
        Ok(Self {
            rows: rows.map_err(|why| format!("{topic}: {why}"))?,
            format: bag.format(),
            channel: first.channel.clone(),
            messages: Box::new([Ok(first)].into_iter().chain(messages)),
            count: 0,
            held: BinaryHeap::new(),
            damage,
        })
    }

    /// A line has the number of its message. `None` at the end.
    pub fn read(&mut self) -> Result<Option<Line>, String> {
        while self.held.len() < SORTED
            && let Some(message) = next_sound(&mut self.messages, &mut self.damage)?
        {
            self.count += 1;
            match self.line(message) {
                Ok((stamp, line)) => self.held.push(Reverse((stamp, self.count, line))),
                Err(why) => return Ok(Some((self.count, Err(why)))),
            }
        }
        Ok(self.held.pop().map(|Reverse((_, number, line))| (number, Ok(line))))
    }

    fn line(&mut self, message: Message) -> Result<(Option<Time>, String), String> {
        // Publishers of one topic may differ in their type, or in their version of it.
        if !Arc::ptr_eq(&message.channel, &self.channel) && message.channel != self.channel {
            let schema = message.channel.schema()?;
            if schema.name() != self.rows.schema.name() {
                return Err(format!("it is a `{}`, unlike the first", schema.name()));
            }
            self.rows.schema = schema;
        }
        self.channel = message.channel;
        self.rows.line(&message.bytes, Time::from_nanos(message.received))
    }

    /// What was found wrong with the messages so far.
    pub fn findings(&self) -> Vec<String> {
        let unsound = (self.rows.unsound > 0).then(|| {
            format!("{} of its covariances are not positive definite, so those readings have the sensor's `noise`", self.rows.unsound)
        });
        self.damage.iter().cloned().chain(unsound).collect()
    }
}

/// Passes over damage, and notes each kind of it once.
fn next_sound(
    messages: &mut Messages,
    damage: &mut Vec<String>,
) -> Result<Option<Message>, String> {
    for message in messages {
        match message {
            Ok(message) => return Ok(Some(message)),
            Err(BagError::Damaged(why)) if damage.contains(&why) => {}
            Err(BagError::Damaged(why)) => damage.push(why),
            Err(BagError::Unreadable(why)) => return Err(why),
        }
    }
    Ok(None)
}

fn topics(bag: &Bag) -> Result<String, String> {
    let contents = bag.contents().map_err(|error| error.to_string())?;
    let names = Vec::from_iter(contents.topics.iter().map(|topic| topic.channel.topic.as_str()));
    let listed = match names.is_empty() {
        true => "It has no messages".into(),
        false => format!("Its topics are `{:.4000}`", names.join("`, `")),
    };
    Ok(Vec::from_iter([listed].into_iter().chain(contents.damage)).join("; "))
}
