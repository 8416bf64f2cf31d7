//! Reporting to a parent center, as one of its outside trackers.

use std::time::Duration;

use millman_engine::center::Moment;
use millman_estimation::{Target, Time};
use millman_proto::{
    transport::{Backoff, Remote, explain},
    v1::{self, tracker_service_client::TrackerServiceClient},
};
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, transport::Channel};

use super::api::Api;

/// Numbers in one message, which keeps it well under the message size.
const MESSAGE_NUMBERS: usize = 50_000;

pub struct Parent {
    pub center: Remote,
    /// What the parent's scenario calls this center.
    pub sensor: String,
    /// Empty for the default.
    pub rule: String,
    /// Real time between two rounds of estimates.
    pub period: Duration,
}

impl Parent {
    /// Nothing is kept while the parent is out of reach, since each estimate supersedes the last.
    pub(super) async fn report(self, api: Api) {
        let (mut reported, mut backoff) = (None, Backoff::default());
        loop {
            let reason = match self.center.connect().await {
                Ok(channel) => {
                    explain(&self.center, &self.serve_stream(&api, channel, &mut reported).await)
                }
                Err(error) => error.to_string(),
            };
            backoff.wait(reason).await;
        }
    }

    async fn serve_stream(
        &self,
        api: &Api,
        channel: Channel,
        reported: &mut Option<Time>,
    ) -> Status {
        let (sender, requests) = mpsc::channel(1);
        let opening = v1::TrackRequest {
            sensor: self.sensor.clone(),
            states: api.model().states,
            ..Default::default()
        };
        sender.try_send(opening).ok();
        let listen = async {
            let mut responses = TrackerServiceClient::new(channel)
                .track(ReceiverStream::new(requests))
                .await?
                .into_inner();
            let mut refusal = String::new();
            while let Some(response) = responses.message().await? {
                if refusal.is_empty() && !response.refusal.is_empty() {
                    tracing::warn!("{} refused estimates: {}", self.center, response.refusal);
                }
                refusal = response.refusal;
            }
            Ok(())
        };
        tokio::select! {
            biased;
            // Another replica may then take the name.
            status = api.runtime.cut_off() => status,
            ended = listen => ended.err().unwrap_or_else(|| Status::unavailable("the stream is closed")),
            status = self.speak(api, sender, reported) => status,
        }
    }

    /// Each round has the targets with new reports, all at the time of the newest report.
    async fn speak(
        &self,
        api: &Api,
        sender: mpsc::Sender<v1::TrackRequest>,
        reported: &mut Option<Time>,
    ) -> Status {
        let (mut rounds, mut revision) = (interval(self.period), 0);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let most = (MESSAGE_NUMBERS / (api.scenario.model.size() + 4).pow(2)).max(1);
        loop {
            rounds.tick().await;
            let Some((time, speed, mut targets)) = api.runtime.with(|center, now| {
                let time = center.ledger().newest.filter(|&time| Some(time) > *reported)?;
                let since = std::mem::replace(&mut revision, center.ledger().revision);
                let changed = center.targets(now).filter(|target| {
                    target.revision > since && center.partitions().has(&target.name)
                });

                Some((time, center.speed(), changed.map(|target| target.name).collect::<Vec<_>>()))
            }) else {
                continue;
            };
            *reported = Some(time);
            if api.scenario.model.tracking().is_some() {
                targets = api
                    .tracks(Moment::At(time))
                    .await
                    .into_iter()
                    .flatten()
                    .map(|track| track.name)
                    .collect();
            }
            for targets in targets.chunks(most) {
                let mut tracks = Vec::new();
                for target in targets {
                    tracks.extend(self.track(api, target, time).await);
                }
                sender
                    .send(v1::TrackRequest { tracks, speed: Some(speed), ..Default::default() })
                    .await
                    .ok();
            }
            sender
                .send(v1::TrackRequest {
                    progress_ns: Some(time.nanos().saturating_add(1)),
                    speed: Some(speed),
                    ..Default::default()
                })
                .await
                .ok();
        }
    }

    async fn track(&self, api: &Api, target: &Target, time: Time) -> Option<v1::Track> {
        let query =
            v1::Query { rule: self.rule.clone(), target: target.to_string(), ..Default::default() };
        let estimate =
            api.answer_at(&api.question(vec![query]).ok()?, Moment::At(time)).await.ok()?.pop()?;
        let v1::Estimate { time_ns, mean, covariance, target, .. } = estimate;
        Some(v1::Track { time_ns: Some(time_ns), mean, covariance, target })
    }
}
