//! What a bag holds, from one pass over it.

use std::{collections::BTreeMap, sync::Arc};

use super::{Bag, BagError, Channel, Message};
use crate::Transforms;

#[derive(Clone, Debug, Default)]
pub struct Contents {
    /// Those that have messages, by name.
    pub topics: Vec<Topic>,
    /// From `/tf_static`.
    pub transforms: Transforms,
    /// What is damaged, each kind once.
    pub damage: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Topic {
    pub channel: Arc<Channel>,
    pub count: usize,
    /// When the first and the last message were recorded, in nanoseconds.
    pub span: (i64, i64),
}

impl Bag {
    pub fn contents(&self) -> Result<Contents, BagError> {
        let (mut contents, mut topics) = (Contents::default(), BTreeMap::new());
        for message in self.messages(None) {
            let Message { channel, received, bytes } = match message {
                Err(BagError::Damaged(why)) => {
                    if !contents.damage.contains(&why) {
                        contents.damage.push(why);
                    }
                    continue;
                }
                other => other?,
            };
            if channel.topic.ends_with("tf_static")
                && let Ok(schema) = channel.schema()
                && let Ok(value) = schema.decode(&bytes)
            {
                contents.transforms.read(&value);
            }
            let topic = topics.entry(channel.topic.clone()).or_insert(Topic {
                channel,
                count: 0,
                span: (received, received),
            });
            topic.count += 1;
            topic.span = (topic.span.0.min(received), topic.span.1.max(received));
        }
        contents.topics = topics.into_values().collect();
        Ok(contents)
    }
}
