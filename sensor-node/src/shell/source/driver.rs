//! Readings from a gRPC driver.

use std::sync::Arc;

use millman_engine::node::Input;
use millman_estimation::{Reading, Time};
use millman_link::Resume;
use millman_proto::{
    transport::{Backoff, Remote, explain, unix_now},
    v1::{self, driver_service_client::DriverServiceClient},
};
use millman_scenario::{Landmarks, LogError, LogSpec, Rollover, composed};
use tonic::{Status, transport::Channel};

use super::Source;
use crate::shell::{connection::is_final, error::NodeError, feed::Feed};

pub struct DriverSource(pub Remote);

#[tonic::async_trait]
impl Source for DriverSource {
    fn is_replay(&self) -> bool {
        false
    }

    async fn run(self: Box<Self>, mut feed: Feed) {
        feed.resume_clock();
        match Decoder::new(&feed.spec) {
            Ok(decoder) => {
                Driver { remote: self.0.sparing_pings(), decoder, resume: feed.resume, feed }
                    .follow()
                    .await
            }
            Err(error) => feed.end(Err(error.into())).await,
        }
    }
}

struct Driver {
    remote: Remote,
    decoder: Decoder,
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
                    Err(status) if is_final(&status, backoff.has_succeeded()) => {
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
            Resume::From(time) => Some(self.decoder.on_own_clock(time).nanos()),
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
                let reading = self.decoder.decoded(wire);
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
            if let Some(Ok(time)) = response
                .progress_ns
                .map(|nanos| self.decoder.on_common_clock(Time::from_nanos(nanos)))
            {
                self.feed.send(Input::Progress(time)).await;
            }
        }
        Ok(())
    }
}

/// Makes of a driver's readings what the rows of the sensor's log would give.
struct Decoder {
    spec: LogSpec,
    rollover: Rollover,
    landmarks: Arc<Landmarks>,
}

impl Decoder {
    fn new(spec: &LogSpec) -> Result<Self, LogError> {
        Ok(Self {
            spec: spec.clone(),
            rollover: Rollover::new(spec),
            landmarks: spec.landmarks()?.unwrap_or_default(),
        })
    }

    /// Applies `time_wrap` and `time_offset`.
    fn on_common_clock(&mut self, time: Time) -> Result<Time, String> {
        Ok(self.rollover.unwrapped(time)?.plus(self.spec.time_offset))
    }

    fn on_own_clock(&self, time: Time) -> Time {
        self.rollover.wrapped(time.minus(self.spec.time_offset))
    }

    fn decoded(&mut self, wire: &v1::Reading) -> Result<Reading, String> {
        let mut reading = wire.decoded(unix_now).map_err(|status| status.message().to_owned())?;
        if !wire.landmark.is_empty() {
            let place = self.landmarks.place(&wire.landmark)?;
            reading = reading.with_known(&[place, &wire.known[..]].concat()[..]);
        }
        (reading.time, reading.target) =
            (self.on_common_clock(reading.time)?, composed(&reading.target));
        self.spec.mark_missing(&mut reading);
        Ok(reading)
    }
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
        let mut decoder = Decoder::new(&scenario.sources[0].log).unwrap();
        let mut read = |landmark: &str, deviation| {
            let wire = v1::Reading {
                time_ns: Some(1),
                values: vec![0.5],
                known: vec![2.0],
                deviations: vec![deviation],
                landmark: landmark.into(),
                ..Default::default()
            };
            decoder.decoded(&wire)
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

    #[test]
    fn a_drivers_clock_is_unwrapped_and_its_marks_and_names_are_read_as_a_logs() {
        let text = "state = { names = ['x', 'y'], mean = 0, covariance = 1 }\ndynamics.model = 'random-walk'\n\
            [[sensor]]\nname = 'a'\nmatrix = 1\ncolumns = ['x', 'y']\nmissing.y = -999\ntime_wrap = 'week'\ntime_offset = 5";
        let scenario = Scenario::parse("test", text, "".as_ref()).unwrap();
        let mut decoder = Decoder::new(&scenario.sources[0].log).unwrap();
        let [before, after] = [604_799.0, 1.0].map(|seconds| {
            let (time_ns, target) = (Some(Time::from_seconds(seconds).nanos()), "e\u{301}".into());
            decoder
                .decoded(&v1::Reading {
                    time_ns,
                    target,
                    values: vec![-999.0; 2],
                    ..Default::default()
                })
                .unwrap()
        });
        assert_eq!((before.time.seconds(), after.time.seconds()), (604_804.0, 604_806.0));
        assert_eq!((after.missing, after.target.as_str()), (0b10, "\u{e9}"));
        assert_eq!(decoder.on_own_clock(after.time).seconds(), 1.0);
    }
}
