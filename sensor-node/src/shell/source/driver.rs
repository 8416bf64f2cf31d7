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
                let reading = self.decoded(wire);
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
                self.feed.send(Input::Progress(self.shifted(Time::from_nanos(nanos)))).await;
            }
        }
        Ok(())
    }

    fn shifted(&self, time: Time) -> Time {
        Time::from_nanos(time.nanos().saturating_add(self.offset.nanos()))
    }

    /// Applies the time offset, looks up the landmark, and takes NaN for a missing value.
    fn decoded(&self, wire: &v1::Reading) -> Result<Reading, String> {
        let mut reading = wire.decoded(unix_now).map_err(|status| status.message().to_owned())?;
        if !wire.landmark.is_empty() {
            let place = self.landmarks.place(&wire.landmark)?;
            reading = reading.with_known(&[place, &wire.known[..]].concat()[..]);
        }
        reading.time = self.shifted(reading.time);
        for (component, value) in
            reading.values.iter_mut().enumerate().take(64).filter(|(_, value)| value.is_nan())
        {
            *value = 0.0;
            reading.missing |= 1 << component;
        }
        Ok(reading)
    }
}
