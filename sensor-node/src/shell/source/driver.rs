//! Readings from a gRPC driver.

use std::sync::Arc;

use millman_engine::node::Input;
use millman_estimation::{Reading, Time};
use millman_link::Resume;
use millman_proto::{
    transport::{Backoff, Remote, explain, unix_now},
    v1::{self, driver_service_client::DriverServiceClient},
};
use millman_scenario::Landmarks;
use tonic::{Status, transport::Channel};

use super::Source;
use crate::shell::{connection::is_final, error::NodeError, feed::Feed};

pub struct DriverSource(pub Remote);

#[tonic::async_trait]
impl Source for DriverSource {
    fn is_replay(&self) -> bool {
        false
    }

    async fn run(self: Box<Self>, feed: Feed) {
        match feed.spec.landmarks() {
            Ok(landmarks) => {
                Driver {
                    remote: self.0,
                    offset: feed.spec.time_offset,
                    landmarks: landmarks.unwrap_or_default(),
                    resume: feed.resume,
                    feed,
                }
                .follow()
                .await
            }
            Err(error) => feed.end(Err(error.into())).await,
        }
    }
}

struct Driver {
    remote: Remote,
    /// `sensor.time_offset`
    offset: Time,
    landmarks: Arc<Landmarks>,
    /// Where to carry on after a lost connection.
    resume: Resume,
    feed: Feed,
}

impl Driver {
    async fn follow(mut self) {
        let mut backoff = Backoff::default();
        let ending = loop {
            let reason = match self.remote.connect().await {
                Ok(channel) => match self.read(channel, &mut backoff).await {
                    Ok(()) => break Ok(()),
                    Err(status) if is_final(&status) => {
                        break Err(NodeError::Refused(explain(&self.remote, &status)));
                    }
                    Err(status) => explain(&self.remote, &status),
                },
                Err(error) => error.to_string(),
            };
            backoff.wait(reason).await;
        };
        self.feed.end(ending).await;
    }

    async fn read(&mut self, channel: Channel, backoff: &mut Backoff) -> Result<(), Status> {
        let since_ns = match self.resume {
            Resume::From(time) => Some(time.nanos().saturating_sub(self.offset.nanos())),
            other => other.to_nanos(),
        };
        let request = v1::ReadingsRequest { sensor: self.feed.sensor.clone(), since_ns };
        let mut responses = DriverServiceClient::new(channel).readings(request).await?.into_inner();
        backoff.succeeded();
        let mut first = true;
        while let Some(response) = responses.message().await? {
            if let Some(speed) = response.speed {
                self.feed.send(Input::Speed(speed)).await;
            }
            for wire in &response.readings {
                let reading = decoded(wire, self.offset, &self.landmarks);
                // A driver that starts earlier than was asked has had its clock reset.
                let reached = reading.as_ref().ok().map(|reading| Resume::From(reading.time));
                if std::mem::take(&mut first)
                    && (self.resume == Resume::WholeBacklog || reached == Some(self.resume))
                {
                    self.feed.send(Input::Rewound).await;
                }
                self.resume = reached.unwrap_or(self.resume);
                self.feed.send(reading.map_or_else(Input::Unusable, Input::Reading)).await;
            }
            if let Some(nanos) = response.progress_ns {
                self.feed
                    .send(Input::Progress(shifted(Time::from_nanos(nanos), self.offset)))
                    .await;
            }
        }
        Ok(())
    }
}

fn shifted(time: Time, offset: Time) -> Time {
    Time::from_nanos(time.nanos().saturating_add(offset.nanos()))
}

/// Applies the time offset, looks up the landmark, and takes NaN for a missing value.
fn decoded(wire: &v1::Reading, offset: Time, landmarks: &Landmarks) -> Result<Reading, String> {
    let mut reading = wire.decoded(unix_now).map_err(|status| status.message().to_owned())?;
    if !wire.landmark.is_empty() {
        let place = landmarks.place(&wire.landmark)?;
        reading = reading.with_known(&[place, &wire.known[..]].concat()[..]);
    }
    reading.time = shifted(reading.time, offset);
    for (component, value) in
        reading.values.iter_mut().enumerate().take(64).filter(|(_, value)| value.is_nan())
    {
        *value = 0.0;
        reading.missing |= 1 << component;
    }
    Ok(reading)
}

#[cfg(test)]
mod tests {
    use millman_estimation::Skip;
    use millman_scenario::Scenario;

    use super::*;

    #[test]
    fn a_driver_may_name_a_landmark_and_give_standard_deviations() {
        let text = "state = { names = ['x'], mean = 0, covariance = 1 }\ndynamics.model = 'random-walk'\n\
            [[sensor]]\nname = 'a'\nformulas = ['gain * (x - at)']\nknown = ['at', 'gain']\nlandmarks.door = [4]";
        let scenario = Scenario::parse("test", text, "".as_ref()).unwrap();
        let landmarks = scenario.sources[0].log.landmarks().unwrap().unwrap();
        let read = |landmark: &str, deviation| {
            let wire = v1::Reading {
                time_ns: Some(1),
                values: vec![0.5],
                known: vec![2.0],
                deviations: vec![deviation],
                landmark: landmark.into(),
                ..Default::default()
            };
            decoded(&wire, Time::ZERO, &landmarks)
        };
        let reading = read("door", 3.0).unwrap();
        assert_eq!(
            (reading.known_values(), reading.variances.as_ref().unwrap()[0]),
            (&[4.0, 2.0][..], 9.0)
        );
        assert!(read("gate", 3.0).unwrap_err().contains("`gate`"));
        let refusals = [read("door", -3.0), read("", 3.0)]
            .map(|reading| scenario.model.check_reading(0, &reading.unwrap()));
        assert_eq!(refusals, [Err(Skip::BadVariance), Err(Skip::BadKnown)]);
    }
}
