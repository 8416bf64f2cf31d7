//! Giving detections to tracks, and what that says of whether each track is real.

use super::{
    assignment::assign,
    detections::{Candidate, Gated},
};

/// No track is so sure that misses could not bring it down.
const LARGEST: f64 = 1.0 - 1e-9;
/// An assignment is contested if it is less than this many times as likely as the others together.
const CLEAR_ODDS: f64 = 4.0;

/// What a scan does to one track.
pub(super) struct Verdict {
    pub chosen: Option<Candidate>,
    /// Its existence afterwards.
    pub existence: f64,
    pub is_contested: bool,
}

/// Takes each track's existence r and its gate. The assignment maximises Σ log(1 + rL/(1 − r·P_D)), and
/// then multiplies each track's odds by 1 − P_D + L, where L is zero for a miss.
pub(super) fn judge(tracks: &[(f64, Gated)], detections: usize) -> impl Iterator<Item = Verdict> {
    let odds = |(existence, gated): &(f64, Gated), own: &Candidate| {
        existence * own.ratio / (1.0 - existence * gated.probability)
    };
    let options = |row: usize| {
        tracks[row]
            .1
            .candidates
            .iter()
            .map(move |own| (own.detection, odds(&tracks[row], own).ln_1p()))
    };
    let chosen = assign(tracks.len(), detections, options);
    let candidate = |row: usize, detection| {
        tracks[row].1.candidates.iter().find(|own| Some(own.detection) == detection)
    };
    let mut owners = vec![None; detections];
    chosen
        .iter()
        .enumerate()
        .for_each(|(row, detection)| detection.iter().for_each(|&own| owners[own] = Some(row)));

    // The odds of each simple change, against those of the assignment: a track takes another detection, whose
    // owner misses or takes the first one's.
    let odds_of = |row: usize, detection| {
        candidate(row, detection).map_or(1.0, |own| odds(&tracks[row], own))
    };
    let mut rivals = Vec::from_iter(
        (0..tracks.len()).map(|row| chosen[row].map_or(0.0, |_| odds_of(row, chosen[row]).recip())),
    );
    for (row, (_, gated)) in tracks.iter().enumerate() {
        for other in
            gated.candidates.iter().map(|own| own.detection).filter(|&own| Some(own) != chosen[row])
        {
            let change = odds_of(row, Some(other)) / odds_of(row, chosen[row]);
            let Some(owner) = owners[other] else {
                rivals[row] += change;
                continue;
            };
            let change = change * odds_of(owner, chosen[row]) / odds_of(owner, Some(other));
            rivals[row] += change;
            // A swap is met again from the other side.
            rivals[owner] += if candidate(owner, chosen[row]).is_none() { change } else { 0.0 };
        }
    }

    tracks.iter().zip(chosen).zip(rivals).map(|(((existence, gated), detection), rivals)| {
        let chosen = gated.candidates.iter().find(|own| Some(own.detection) == detection).copied();
        let weight = existence * (1.0 - gated.probability + chosen.map_or(0.0, |own| own.ratio));
        let existence = (weight / (weight + 1.0 - existence)).min(LARGEST);
        Verdict {
            chosen,
            existence,
            is_contested: gated.is_crowded || chosen.is_some() && CLEAR_ODDS * rivals > 1.0,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn track(existence: f64, ratios: &[(usize, f64)]) -> (f64, Gated) {
        let candidates = ratios
            .iter()
            .map(|&(detection, ratio)| Candidate { detection, ratio, nis: 0.0 })
            .collect();
        (existence, Gated { probability: 0.8, candidates, is_crowded: false })
    }

    #[test]
    fn existence_follows_bayes_rule() {
        let verdicts = Vec::from_iter(judge(&[track(0.5, &[]), track(0.2, &[(0, 7.8)])], 1));
        // The odds go from 1 to 0.2, and from 0.25 to 2.
        assert!((verdicts[0].existence - 1.0 / 6.0).abs() < 1e-12);
        assert!((verdicts[1].existence - 2.0 / 3.0).abs() < 1e-12);
    }

    #[test]
    fn a_likely_swap_is_contested_and_an_unlikely_one_is_not() {
        for (crossed, is_contested) in [(80.0, true), (20.0, false)] {
            let tracks = [
                track(0.99, &[(0, 100.0), (1, crossed)]),
                track(0.99, &[(1, 100.0), (0, crossed)]),
            ];
            for (row, verdict) in judge(&tracks, 2).enumerate() {
                assert_eq!(
                    (verdict.chosen.map(|own| own.detection), verdict.is_contested),
                    (Some(row), is_contested)
                );
            }
        }
    }
}
