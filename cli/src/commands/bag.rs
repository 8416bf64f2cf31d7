//! `bag`: what a recording holds.

use std::path::PathBuf;

use clap::Args;
use millman_estimation::Time;
use millman_ros::{BagError, Standard, Value};
use millman_workbench::figure::{Table, short};
use serde_json::json;

use crate::{
    Outcome,
    terminal::{layout, say, show},
};

#[derive(Args)]
pub struct Bag {
    /// An MCAP file, a ROS 1 bag, or the folder of a ROS 2 bag
    path: PathBuf,
    /// Print this topic's messages, one JSON object each
    topic: Option<String>,
}

impl Bag {
    pub fn run(self) -> Outcome {
        let path = self.path.display();
        self.path.metadata().map_err(|error| format!("cannot read {path}: {error}"))?;
        let bag = millman_ros::Bag::at(&self.path)
            .ok_or_else(|| format!("{path} is no MCAP file, ROS bag or folder of those"))?;
        if let Some(topic) = &self.topic
            && self.print(&bag, topic)? > 0
        {
            return Ok(());
        }
        let contents = bag.contents().map_err(|error| format!("{path}: {error}"))?;
        if let Some(topic) = &self.topic {
            let names =
                Vec::from_iter(contents.topics.iter().map(|own| own.channel.topic.as_str()));
            return Err(format!(
                "{path} has no message on `{topic}`. Its topics are `{}`",
                names.join("`, `")
            )
            .into());
        }
        let mut table = Table::new(["topic", "type", "messages", "seconds", "short columns"]);
        for topic in &contents.topics {
            let standard =
                topic.channel.schema().ok().and_then(|schema| Standard::of(schema.name()));
            table.push([
                topic.channel.topic.clone(),
                topic.channel.type_name.clone(),
                topic.count.to_string(),
                short(Time::from_nanos(topic.span.1).seconds_since(Time::from_nanos(topic.span.0))),
                Vec::from_iter(standard.into_iter().flat_map(Standard::quantities)).join(" "),
            ]);
        }
        contents.damage.iter().for_each(|why| say!("note: {path}: {why}"));
        Ok(show(layout(&table))?)
    }

    /// Gives how many messages the topic has.
    fn print(&self, bag: &millman_ros::Bag, topic: &str) -> Outcome<usize> {
        let (path, mut count, mut last) = (self.path.display(), 0, None);
        for message in bag.messages(Some(topic)) {
            let message = match message {
                Err(BagError::Damaged(why)) => {
                    say!("note: {path}: {why}");
                    continue;
                }
                other => other.map_err(|error| format!("{path}: {error}"))?,
            };
            count += 1;
            let (_, schema) = match last.take().filter(|(channel, _)| *channel == message.channel) {
                Some(same) => last.insert(same),
                None => {
                    let schema = message
                        .channel
                        .schema()
                        .map_err(|why| format!("{path}: {topic}: {why}"))?;
                    last.insert((message.channel.clone(), schema))
                }
            };
            match schema.decode(&message.bytes) {
                Ok(value) => show(
                    json!({"received": as_json(&Value::Time(message.received)), "message": as_json(&value)}),
                )?,
                Err(why) => say!("note: {path}: message {count} is skipped: {why}"),
            }
        }
        Ok(count)
    }
}

/// Times are texts of exact seconds. So are the numbers that JSON lacks, such as `NaN`.
fn as_json(value: &Value) -> serde_json::Value {
    match value {
        Value::Integer(value) => serde_json::Number::from_i128(*value).into(),
        Value::Float(value) if value.is_finite() => (*value).into(),
        Value::Float(value) => value.to_string().into(),
        Value::Text(text) => text.as_ref().into(),
        Value::Time(nanos) => Time::from_nanos(*nanos).to_string().into(),
        Value::Numbers(numbers) => numbers.iter().map(|own| as_json(&own)).collect(),
        Value::List(items) => items.iter().map(as_json).collect(),
        Value::Fields(fields) => fields.iter().map(|(name, own)| (*name, as_json(own))).collect(),
    }
}
