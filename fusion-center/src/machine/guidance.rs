//! Sending the center's estimate back to the nodes.

use std::{sync::Arc, time::Duration};

use millman_estimation::{Fusion, Guidance, Target, Time};
use millman_proto::link::Downlink;

use super::{Center, Now, Outgoing};
use crate::partitions::digest;

/// How often nodes that do not linearise at guidance get it, in case they need to anchor.
const ANCHOR_PERIOD: Duration = Duration::from_millis(500);
/// The same for each of many targets.
const TARGET_ANCHOR_PERIOD: Duration = Duration::from_secs(10);

impl Center {
    /// For a target that is yet to appear, it is the prior.
    fn guidance(
        &self,
        target: &Target,
        fusion: &Fusion,
        until: Time,
        is_live: bool,
    ) -> Option<Downlink> {
        let estimate = fusion.guidance()?;
        let (time, estimate) =
            if is_live { (fusion.time(), estimate.clone()) } else { (until, self.model.prior()) };
        let mut guidance = Guidance::new(time, estimate, until);
        guidance.target = target.clone();
        Some(Downlink::Guidance(Arc::new(guidance)))
    }

    pub(super) fn guide_replays(&mut self, target: &Target, fusion: &Fusion, time: Time) {
        let guidance = self.guidance(target, fusion, time, fusion.is_live(&self.model, time));
        for stream in self.peers.iter_mut().flat_map(|peer| &mut peer.stream) {
            if stream
                .wants_guidance
                .take_if(|wanted| wanted.0 == time && wanted.1 == *target)
                .is_some()
            {
                self.outgoing.extend(
                    guidance.clone().map(|guidance| (stream.session, Outgoing::Send(guidance))),
                );
            }
        }
    }

    pub(super) fn guide_live_nodes(
        &mut self,
        now: Now,
        target: &Target,
        fusion: &Fusion,
        revision: u64,
    ) {
        if !fusion.is_live(&self.model, fusion.time()) {
            return;
        }
        let (anchors, mut guidance) = (self.is_anchoring_due(now, target), None);
        for sensor in 0..self.peers.len() {
            let is_guided = self.model.is_guided(sensor);
            let Some(stream) = self.peers[sensor]
                .stream
                .as_mut()
                .filter(|stream| stream.welcomed && !stream.replay)
            else {
                continue;
            };
            let is_due = if target.is_unnamed() {
                let period = if is_guided { Duration::ZERO } else { ANCHOR_PERIOD };
                stream.guided.is_none_or(|(at, sent)| sent != revision && now.steady >= at + period)
            } else {
                is_guided
                    || anchors
                        && self
                            .tracks
                            .all
                            .get(target)
                            .is_some_and(|track| track.history.has_reports_of(sensor))
            };
            if is_due {
                stream.guided = Some((now.steady, revision));
                let session = stream.session;
                let guidance = guidance
                    .get_or_insert_with(|| self.guidance(target, fusion, self.present(now), true));
                self.outgoing
                    .extend(guidance.clone().map(|guidance| (session, Outgoing::Send(guidance))));
            }
        }
    }

    /// Each named target has a phase of its own, so that they do not all come at once.
    fn is_anchoring_due(&mut self, now: Now, target: &Target) -> bool {
        let period = self.hastened(TARGET_ANCHOR_PERIOD);
        let Some(track) = self.tracks.all.get_mut(target) else { return false };
        let due = track.anchoring_due.get_or_insert_with(|| {
            now.steady + period.mul_f64(digest(target) as f64 / 2_f64.powi(32))
        });
        let is_due = *due <= now.steady;
        if is_due {
            *due = now.steady + period;
        }
        is_due
    }
}
