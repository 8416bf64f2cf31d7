//! Between protobuf messages and the types of the state machines.
//!
//! A matrix with the wrong number of entries becomes an empty one. The receiver's own check then
//! refuses that one report, and can still count it and pass over it.

use std::sync::Arc;

use millman_estimation::{
    Detection, Fingerprint, Gaussian, Guidance, Matrix, Observation, Outcome, Reading, Report,
    Target, Time, Update,
};
use millman_link::{Ack, Batch, Downlink, Hello, Numbered, Uplink, Welcome};
use tonic::Status;

use crate::v1::{self, report_request, report_response};

const OUTCOMES: [(Outcome, v1::Outcome); 5] = [
    (Outcome::Applied, v1::Outcome::Applied),
    (Outcome::Rejected, v1::Outcome::Rejected),
    (Outcome::Undefined, v1::Outcome::Undefined),
    (Outcome::Recovered, v1::Outcome::Recovered),
    (Outcome::Uncontracted, v1::Outcome::Uncontracted),
];

fn matrix(rows: usize, columns: usize, entries: &[f64]) -> Matrix {
    Matrix::from_row_major(rows, columns, entries).unwrap_or_default()
}

/// A target's name from the wire.
pub fn target(name: &str) -> Result<Target, Status> {
    name.parse().map_err(|error| Status::invalid_argument(format!("{error}")))
}

/// Reuses what a field has allocated.
fn refill(field: &mut Vec<f64>, numbers: &[f64]) {
    field.clear();
    field.extend_from_slice(numbers);
}

impl From<&Reading> for v1::Reading {
    fn from(reading: &Reading) -> Self {
        let mut wire = Self::default();
        wire.fill(reading);
        wire
    }
}

impl v1::Reading {
    fn fill(&mut self, reading: &Reading) {
        (self.time_ns, self.missing) = (Some(reading.time.nanos()), reading.missing);
        refill(&mut self.values, &reading.values);
        refill(&mut self.variances, reading.variances.as_ref().map_or(&[], |own| own));
        refill(&mut self.covariance, reading.covariance.as_deref().map_or(&[], Matrix::as_slice));
        refill(&mut self.known, reading.known_values());
        reading.target.as_str().clone_into(&mut self.target);
        let wire = |detection: &Detection| v1::Detection {
            values: detection.values.to_vec(),
            covariance: detection.covariance.as_deref().map_or(&[][..], Matrix::as_slice).to_vec(),
        };
        self.scan = reading
            .scan
            .as_ref()
            .map(|scan| v1::Scan { detections: scan.detections.iter().map(wire).collect() });
    }

    /// `now` stands in for a missing time.
    #[doc(hidden)]
    pub fn decoded(&self, now: impl FnOnce() -> Time) -> Result<Reading, Status> {
        let mut reading =
            Reading::new(self.time_ns.map_or_else(now, Time::from_nanos), &self.values[..]);
        (reading.missing, reading.target) = (self.missing, target(&self.target)?);
        reading.variances =
            (!self.variances.is_empty()).then(|| Box::new(self.variances[..].into()));
        if !self.deviations.is_empty() {
            // A negative one stays negative, and one beside a variance makes too many, so that both are refused.
            let squares = self.deviations.iter().map(|deviation| deviation * deviation.abs());
            reading.variances =
                Some(Box::new(squares.chain(self.variances.iter().copied()).collect()));
        }
        let size = self.values.len();
        reading.covariance =
            (!self.covariance.is_empty()).then(|| matrix(size, size, &self.covariance).into());
        if let Some(scan) = &self.scan {
            reading.scan =
                Reading::of_scan(reading.time, scan.detections.iter().map(Detection::from)).scan;
        }
        Ok(if self.known.is_empty() { reading } else { reading.with_known(&self.known[..]) })
    }
}

impl From<&v1::Detection> for Detection {
    fn from(v1::Detection { values, covariance }: &v1::Detection) -> Self {
        let mut detection = Self::new(&values[..]);
        detection.covariance =
            (!covariance.is_empty()).then(|| matrix(values.len(), values.len(), covariance).into());
        detection
    }
}

impl From<&Update> for v1::Update {
    fn from(update: &Update) -> Self {
        let mut wire = Self::default();
        wire.fill(update);
        wire
    }
}

impl v1::Update {
    fn fill(&mut self, Update { gain, observation }: &Update) {
        refill(&mut self.gain, gain.as_slice());
        refill(&mut self.matrix, observation.matrix.as_slice());
        refill(&mut self.noise, observation.noise.as_slice());
        refill(&mut self.point, &observation.point);
        refill(&mut self.residual, &observation.residual);
    }
}

impl From<&v1::Update> for Update {
    fn from(update: &v1::Update) -> Self {
        let (states, values) = (update.point.len(), update.residual.len());
        let observation = Observation {
            point: update.point[..].into(),
            residual: update.residual[..].into(),
            matrix: matrix(values, states, &update.matrix),
            noise: matrix(values, values, &update.noise),
        };
        Self { gain: matrix(states, values, &update.gain), observation }
    }
}

impl From<&Numbered> for v1::Report {
    fn from(Numbered { sequence, report }: &Numbered) -> Self {
        let mut wire = Self { sequence: *sequence, ..Self::default() };
        wire.fill(report);
        wire
    }
}

impl v1::Report {
    /// Sets all but the sequence number, and allocates nothing if it held a like report.
    #[doc(hidden)]
    pub fn fill(&mut self, report: &Report) {
        self.reading.get_or_insert_default().fill(&report.reading);
        refill(&mut self.mean, &report.mean);
        refill(&mut self.covariance, report.covariance.as_ref().map_or(&[], Matrix::as_slice));
        for (wire, update) in [
            (&mut self.anchor, report.anchor.as_deref()),
            (&mut self.update, report.update.as_ref()),
        ] {
            match update {
                Some(update) => wire.get_or_insert_default().fill(update),
                None => *wire = None,
            }
        }
        let outcome = OUTCOMES.iter().find(|(ours, _)| *ours == report.outcome);
        self.outcome = outcome.map_or(0, |(_, theirs)| *theirs as i32);
        (self.innovation, self.unguided) = (report.nis(), report.unguided);
    }
}

impl TryFrom<&v1::Report> for Numbered {
    type Error = Status;

    fn try_from(wire: &v1::Report) -> Result<Self, Status> {
        let reading = wire.reading.as_ref().filter(|reading| reading.time_ns.is_some());
        let reading = reading
            .ok_or_else(|| Status::invalid_argument("a report has no reading, or no time"))?;
        let outcome = OUTCOMES
            .iter()
            .find(|(_, theirs)| *theirs == wire.outcome())
            .map_or(Outcome::Applied, |pair| pair.0);
        let mut report =
            Report::new(reading.decoded(|| Time::ZERO)?, wire.mean[..].into(), outcome);
        report.covariance = (!wire.covariance.is_empty())
            .then(|| matrix(wire.mean.len(), wire.mean.len(), &wire.covariance));
        report.anchor = wire.anchor.as_ref().map(|anchor| Box::new(anchor.into()));
        report.update = wire.update.as_ref().map(Into::into);
        report.set_nis(wire.innovation);
        report.unguided = wire.unguided;
        Ok(Self { sequence: wire.sequence, report: Arc::new(report) })
    }
}

impl v1::Track {
    /// `now` stands in for a missing time.
    #[doc(hidden)]
    pub fn decoded(&self, now: impl FnOnce() -> Time) -> Result<Report, Status> {
        let mut reading =
            Reading::new(self.time_ns.map_or_else(now, Time::from_nanos), &self.mean[..]);
        reading.target = target(&self.target)?;
        Ok(Report::of_track(reading, matrix(self.mean.len(), self.mean.len(), &self.covariance)))
    }
}

impl From<&Hello> for v1::Hello {
    fn from(hello: &Hello) -> Self {
        let Fingerprint { state, dynamics, sensor } = hello.fingerprint;
        Self {
            sensor: hello.sensor.clone(),
            incarnation: hello.incarnation,
            fingerprint: Some(v1::Fingerprint { state, dynamics, sensor }),
            replay: hello.replay,
        }
    }
}

impl From<v1::Hello> for Hello {
    fn from(hello: v1::Hello) -> Self {
        let v1::Fingerprint { state, dynamics, sensor } = hello.fingerprint.unwrap_or_default();
        let fingerprint = Fingerprint { state, dynamics, sensor };
        Self {
            sensor: hello.sensor,
            incarnation: hello.incarnation,
            fingerprint,
            replay: hello.replay,
        }
    }
}

/// All of a batch but its reports.
pub(crate) fn batch_header(batch: &Batch) -> v1::Batch {
    v1::Batch {
        reports: Vec::new(),
        progress_ns: batch.progress.map(Time::nanos),
        finished: batch.finished,
        wants_guidance: batch.wants_guidance.is_some(),
        guidance_target: batch.wants_guidance.as_ref().map_or("", Target::as_str).into(),
        speed: batch.speed,
        skipped: batch.skipped,
        backlog: batch.backlog,
        newest: batch.newest,
    }
}

impl From<&Batch> for v1::Batch {
    fn from(batch: &Batch) -> Self {
        Self { reports: batch.reports.iter().map(Into::into).collect(), ..batch_header(batch) }
    }
}

impl TryFrom<&v1::Batch> for Batch {
    type Error = Status;

    fn try_from(batch: &v1::Batch) -> Result<Self, Status> {
        Ok(Self {
            reports: batch.reports.iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
            progress: batch.progress_ns.map(Time::from_nanos),
            finished: batch.finished,
            wants_guidance: batch
                .wants_guidance
                .then(|| target(&batch.guidance_target))
                .transpose()?,
            speed: batch.speed,
            skipped: batch.skipped,
            backlog: batch.backlog,
            newest: batch.newest,
        })
    }
}

impl From<&Uplink> for v1::ReportRequest {
    fn from(uplink: &Uplink) -> Self {
        let message = match uplink {
            Uplink::Hello(hello) => report_request::Message::Hello(hello.into()),
            Uplink::Batch(batch) => report_request::Message::Batch(batch.into()),
        };
        Self { message: Some(message) }
    }
}

impl From<Downlink> for v1::ReportResponse {
    fn from(downlink: Downlink) -> Self {
        let message = match downlink {
            Downlink::Welcome(welcome) => report_response::Message::Welcome(v1::Welcome {
                start_ns: welcome.start.nanos(),
                acknowledged: welcome.acknowledged,
                rejoin: welcome.rejoin,
                last_report_ns: welcome.last_report.map(Time::nanos),
                now_ns: welcome.now.nanos(),
            }),
            Downlink::Ack(Ack { sequence, refusal, finished }) => {
                report_response::Message::Ack(v1::Ack {
                    sequence,
                    refusal: refusal.unwrap_or_default(),
                    finished,
                })
            }
            Downlink::Guidance(guidance) => report_response::Message::Guidance(v1::Guidance {
                time_ns: guidance.time.nanos(),
                mean: guidance.estimate.mean.to_vec(),
                covariance: guidance.estimate.covariance.as_slice().to_vec(),
                current_until_ns: guidance.current_until.nanos(),
                target: guidance.target.as_str().into(),
            }),
        };
        Self { message: Some(message) }
    }
}

/// `None` for a kind of message from a later release.
pub fn decode_downlink(response: v1::ReportResponse) -> Option<Downlink> {
    Some(match response.message? {
        report_response::Message::Welcome(welcome) => Downlink::Welcome(Welcome {
            start: Time::from_nanos(welcome.start_ns),
            acknowledged: welcome.acknowledged,
            rejoin: welcome.rejoin,
            last_report: welcome.last_report_ns.map(Time::from_nanos),
            now: Time::from_nanos(welcome.now_ns),
        }),
        report_response::Message::Ack(v1::Ack { sequence, refusal, finished }) => {
            Downlink::Ack(Ack {
                sequence,
                refusal: Some(refusal).filter(|why| !why.is_empty()),
                finished,
            })
        }
        report_response::Message::Guidance(wire) => {
            let covariance = matrix(wire.mean.len(), wire.mean.len(), &wire.covariance);
            let estimate = Gaussian { mean: wire.mean[..].into(), covariance };
            let (time, until) =
                (Time::from_nanos(wire.time_ns), Time::from_nanos(wire.current_until_ns));
            let mut guidance = Guidance::new(time, estimate, until);
            guidance.target = wire.target.parse().ok()?;
            Downlink::Guidance(guidance.into())
        }
    })
}
