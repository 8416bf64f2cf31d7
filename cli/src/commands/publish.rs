//! `publish`: a center's estimate, passed on to an MQTT broker or to ROS 2.

use std::path::PathBuf;

use clap::{ArgGroup, Args};
use millman_proto::{
    json,
    transport::{Backoff, explain},
    v1,
};
use tonic::Code;

use super::query::Question;
use crate::{
    Outcome,
    arguments::BrokerArgs,
    connection::Connection,
    lifetime::{block_on, start_logging, stop_signal},
    ros_messages::{BODY_FRAME, NAMESPACE},
};

#[derive(Args)]
#[command(group(ArgGroup::new("way").required(true)))]
pub struct Publish {
    #[command(flatten)]
    question: Question,
    /// At most so many estimates a second
    #[arg(long, value_name = "HZ", default_value_t = 10.0)]
    rate: f64,
    #[command(flatten)]
    broker: BrokerArgs,
    /// The MQTT topic, on which each estimate is one JSON object
    #[arg(long, default_value = "millman/estimate", conflicts_with = "ros2")]
    topic: String,
    /// Publish odometry and a transform to ROS 2, in the domain ROS_DOMAIN_ID. The scenario says what the pose is
    #[arg(long, value_name = "SCENARIO", group = "way")]
    ros2: Option<PathBuf>,
    /// What the ROS topics start with
    #[arg(long, value_name = "NAME", default_value = NAMESPACE, conflicts_with = "mqtt")]
    namespace: String,
    /// [default: map if the scenario has a frame, or else odom]
    #[arg(long, value_name = "NAME", conflicts_with = "mqtt")]
    world_frame: Option<String>,
    #[arg(long, value_name = "NAME", default_value = BODY_FRAME, conflicts_with = "mqtt")]
    body_frame: String,
    /// Leave /tf to others
    #[arg(long, conflicts_with = "mqtt")]
    no_tf: bool,
}

impl Publish {
    pub fn run(self) -> Outcome {
        start_logging();
        block_on(async {
            let mut stop = stop_signal(false)?;
            tokio::select! {
                outcome = self.publish() => outcome,
                _ = stop.wait_for(|&stop| stop) => Ok(()),
            }
        })
    }

    async fn publish(&self) -> Outcome {
        let Some(broker) = self.broker.broker()? else { return self.publish_to_ros().await };
        let (publisher, connection) = broker.publisher(&self.topic)?;
        let send = |estimate| {
            publisher.send(json::estimate(&estimate).to_string());
            Ok(())
        };
        tokio::select! {
            outcome = self.follow(send) => outcome,
            why = connection => Err(why.into()),
        }
    }

    #[cfg(not(feature = "ros2"))]
    async fn publish_to_ros(&self) -> Outcome {
        Err(crate::arguments::NO_ROS2.into())
    }

    #[cfg(feature = "ros2")]
    async fn publish_to_ros(&self) -> Outcome {
        use std::collections::{HashMap, hash_map::Entry};

        use crate::ros_messages::{RosMessages, TRANSFORMS};

        let scenario = millman_simulator::builtin::load(&self.ros2.clone().unwrap_or_default())?;
        let mut messages = RosMessages::new(&scenario)?;
        (messages.namespace, messages.body_frame) =
            (self.namespace.clone(), self.body_frame.clone());
        messages.world_frame = self.world_frame.clone().unwrap_or(messages.world_frame);
        let (domain, mut publishers) =
            (millman_dds::Domain::join(crate::arguments::ros_domain()?)?, HashMap::new());
        self.follow(|estimate| {
            if estimate.names != scenario.model.state().names {
                return Err(
                    format!("the center's states are not those of {}", scenario.name).into()
                );
            }
            for (topic, message) in messages.of(&estimate.into())? {
                let publisher = match publishers.entry(topic.clone()) {
                    _ if self.no_tf && topic == TRANSFORMS => continue,
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(domain.publisher(&topic, message.type_name)?),
                };
                publisher.send(message.bytes);
            }
            Ok(())
        })
        .await
    }

    /// Waits for the center whenever it is away, and ends only if it refuses the question.
    async fn follow(&self, mut send: impl FnMut(v1::Estimate) -> Outcome) -> Outcome {
        let request = v1::SubscribeRequest {
            query: self.question.query(),
            rate: self.rate,
            moment: self.question.moment(),
            prediction_leads_ns: Vec::new(),
        };
        let (remote, mut backoff, mut last) =
            (self.question.center.remote()?, Backoff::default(), None);
        loop {
            let subscribe = async {
                let center = Connection::open(remote.clone()).await?;
                center.attempt(center.fusion().subscribe(request.clone())).await
            };
            let status = match subscribe.await {
                Err(error) => {
                    backoff.wait(error.to_string()).await;
                    continue;
                }
                Ok(Err(status)) => status,
                Ok(Ok(mut updates)) => loop {
                    let estimate = match updates.message().await {
                        Ok(Some(update)) => update.estimate,
                        Ok(None) => {
                            break tonic::Status::unavailable("it has ended the subscription");
                        }
                        Err(status) => break status,
                    };
                    backoff.succeeded();
                    // ROS warns of a transform whose time it has had before.
                    estimate
                        .filter(|own| last.replace(own.time_ns) != Some(own.time_ns))
                        .map_or(Ok(()), &mut send)?;
                },
            };
            if matches!(
                status.code(),
                Code::InvalidArgument | Code::PermissionDenied | Code::Unauthenticated
            ) {
                return Err(explain(&remote, &status).into());
            }
            backoff.wait(explain(&remote, &status)).await;
        }
    }
}
