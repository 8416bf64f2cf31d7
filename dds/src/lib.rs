//! ROS 2 topics over DDS, with no ROS installation. Messages are bytes in CDR, with their four-byte header.
//!
//! This crate is internal to Millman: its interface may change in any release.

mod raw;

use std::{collections::BTreeMap, env, net::Ipv4Addr};

use futures_util::{Stream, StreamExt};
use rustdds::{
    DomainParticipant, DomainParticipantBuilder, Duration, QosPolicies, QosPolicyBuilder, Topic,
    TopicKind,
    no_key::DataWriter,
    policy::{Durability, History, Reliability},
};

use self::raw::Raw;

/// Messages that may wait for a subscriber. ROS's sensor-data profile keeps five, but the depth need not match.
const RECEIVED_DEPTH: i32 = 1000;
/// As in ROS's default profile.
const SENT_DEPTH: i32 = 10;

/// A participant in one ROS domain.
pub struct Domain(DomainParticipant);

pub struct Publisher(DataWriter<Vec<u8>, Raw>);

impl Domain {
    /// It keeps to loopback if ROS's own variables say so.
    pub fn join(id: u16) -> Result<Self, String> {
        let is = |name, value| env::var(name).is_ok_and(|own| own == value);
        let mut builder = DomainParticipantBuilder::new(id);
        if is("ROS_LOCALHOST_ONLY", "1") || is("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST") {
            builder = builder.with_only_networks([Ipv4Addr::LOCALHOST]);
        }
        builder.build().map(Self).map_err(|error| format!("cannot join ROS domain {id}: {error}"))
    }

    /// The topics whose publishers have been discovered, each with its type.
    pub fn topics(&self) -> BTreeMap<String, String> {
        let named = |topic: &str, kind: &str| {
            let kind = kind.strip_suffix('_')?.replace("::dds_", "").replace("::", "/");
            Some((format!("/{}", topic.strip_prefix("rt/")?), kind))
        };
        let writers = self.0.discovered_writers().into_iter().map(|own| own.publication_topic_data);
        writers.filter_map(|own| named(&own.topic_name, &own.type_name)).collect()
    }

    /// With best effort, as ROS's sensor-data profile has it, which suits reliable publishers too.
    pub fn subscribe(
        &self,
        topic: &str,
        type_name: &str,
    ) -> Result<impl Stream<Item = Result<Vec<u8>, String>>, String> {
        let qos = policies(Reliability::BestEffort, RECEIVED_DEPTH);
        let reader = self.0.create_subscriber(&qos).and_then(|subscriber| {
            subscriber.create_datareader_no_key::<_, Raw>(
                &self.topic(topic, type_name, &qos)?,
                Some(qos.clone()),
            )
        });
        let messages = reader
            .map_err(|error| format!("cannot subscribe: {error}"))?
            .async_bare_sample_stream();
        Ok(messages.map(|message| message.map_err(|error| error.to_string())))
    }

    /// Reliable, which suits every subscriber.
    pub fn publisher(&self, topic: &str, type_name: &str) -> Result<Publisher, String> {
        let qos = policies(
            Reliability::Reliable { max_blocking_time: Duration::from_millis(10) },
            SENT_DEPTH,
        );
        let writer = self.0.create_publisher(&qos).and_then(|publisher| {
            publisher
                .create_datawriter_no_key(&self.topic(topic, type_name, &qos)?, Some(qos.clone()))
        });
        writer.map(Publisher).map_err(|error| format!("cannot publish on {topic}: {error}"))
    }

    /// To DDS, `/odom` of the type `nav_msgs/msg/Odometry` is `rt/odom` of `nav_msgs::msg::dds_::Odometry_`.
    fn topic(
        &self,
        name: &str,
        type_name: &str,
        qos: &QosPolicies,
    ) -> rustdds::dds::CreateResult<Topic> {
        let (scope, kind) = type_name.rsplit_once('/').unwrap_or_default();
        let type_name = format!("{}::dds_::{kind}_", scope.replace('/', "::"));
        self.0.create_topic(
            format!("rt/{}", name.trim_start_matches('/')),
            type_name,
            qos,
            TopicKind::NoKey,
        )
    }
}

impl Publisher {
    /// The message must be little-endian. It is dropped if a subscriber holds up the earlier ones.
    pub fn send(&self, message: Vec<u8>) {
        self.0.write(message, None).ok();
    }
}

fn policies(reliability: Reliability, depth: i32) -> QosPolicies {
    QosPolicyBuilder::new()
        .reliability(reliability)
        .durability(Durability::Volatile)
        .history(History::KeepLast { depth })
        .build()
}
