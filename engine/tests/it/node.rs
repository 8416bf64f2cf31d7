//! A node's state machine, with the test playing its source, its disk and its center.

use std::time::Duration;

use millman_engine::node::{Input, Node, Notice, Saved, Settings};
use millman_estimation::{LocalFilter, Reading, Target, Time};
use millman_link::{Ack, Batch, Downlink, Resume, Uplink, Welcome};
use millman_testing::*;

const NOW: Duration = Duration::ZERO;

/// A node of [`walk`] that a center with so many of its reports has welcomed.
fn welcomed(settings: Settings, saved: Saved, acknowledged: u64) -> Node {
    let mut node = Node::new(parse(&walk(1)).model.into(), 0, Some(Time::ZERO), settings, saved);
    reconnect(&mut node, acknowledged);
    node
}

fn reconnect(node: &mut Node, acknowledged: u64) {
    node.handle_connected();
    assert!(matches!(node.poll_message(NOW), Some(Uplink::Hello(_))));
    let welcome = Welcome {
        start: Time::ZERO,
        acknowledged,
        rejoin: false,
        last_report: None,
        now: Time::ZERO,
    };
    node.handle_message(NOW, Downlink::Welcome(welcome));
}

fn read(node: &mut Node, seconds: impl IntoIterator<Item = u32>) {
    for second in seconds {
        node.handle_input(
            NOW,
            Input::Reading(Reading::new(at(second.into()), [f64::from(second).sin()])),
        );
    }
}

fn next_batch(node: &mut Node) -> Batch {
    match node.poll_message(NOW) {
        Some(Uplink::Batch(batch)) => batch,
        _ => Batch::default(),
    }
}

fn sent(node: &mut Node) -> Vec<u64> {
    next_batch(node).reports.iter().map(|numbered| numbered.sequence).collect()
}

fn durable() -> Settings {
    Settings { durable: true, ..Settings::default() }
}

#[test]
fn a_report_is_sent_only_once_it_is_durable() {
    let mut node = welcomed(durable(), Saved::empty(1), 0);
    read(&mut node, 1..=2);
    node.poll_commit().unwrap();
    read(&mut node, [3]);
    assert!(sent(&mut node).is_empty() && node.poll_commit().is_none());
    node.handle_committed();
    assert_eq!(sent(&mut node), [1, 2]);
}

#[test]
fn after_a_lost_connection_it_sends_again_what_the_center_lacks() {
    let mut node = welcomed(Settings::default(), Saved::empty(1), 0);
    read(&mut node, 1..=5);
    assert_eq!(sent(&mut node).len(), 5);
    node.handle_message(NOW, Downlink::Ack(Ack { sequence: 1, ..Ack::default() }));
    node.handle_disconnected(NOW);
    reconnect(&mut node, 3);
    assert_eq!((sent(&mut node), node.backlog()), (vec![4, 5], 2));
}

#[test]
fn a_restarted_node_whose_source_starts_over_makes_the_reports_of_one_that_never_stopped() {
    let (mut steady, mut disk) =
        (welcomed(Settings::default(), Saved::empty(1), 0), Saved::empty(1));
    read(&mut steady, [1, 2, 2, 2, 3]);

    let mut first = welcomed(durable(), disk.clone(), 0);
    assert_eq!(first.resume(), Resume::WholeBacklog);
    read(&mut first, [1, 2, 2]);
    disk.apply(first.poll_commit().unwrap());
    let mut second = welcomed(Settings::default(), disk, 0);
    assert_eq!(second.resume(), Resume::From(at(2.0)));
    second.handle_input(NOW, Input::Rewound);
    read(&mut second, [1, 2, 2, 2, 3]);

    let [ours, expected] =
        [second, steady].map(|mut node| format!("{:?}", next_batch(&mut node).reports));
    assert_eq!(ours, expected);
}

#[test]
fn it_tells_its_progress_and_its_end_only_after_all_earlier_reports() {
    let mut node = welcomed(durable(), Saved::empty(1), 0);
    read(&mut node, [1]);
    [Input::Progress(at(9.0)), Input::End]
        .into_iter()
        .for_each(|input| node.handle_input(NOW, input));
    let early = next_batch(&mut node);
    node.poll_commit().unwrap();
    node.handle_committed();
    let late = next_batch(&mut node);
    assert_eq!(
        [early, late].map(|batch| (batch.progress, batch.finished)),
        [(None, false), (Some(at(9.0)), true)]
    );
}

#[test]
fn two_old_readings_are_skipped_and_a_third_means_that_the_clock_went_back() {
    let mut node = welcomed(Settings::default(), Saved::empty(1), 0);
    read(&mut node, [100, 10, 11, 12, 13]);
    let batch = next_batch(&mut node);
    let times: Vec<_> =
        batch.reports.iter().map(|numbered| numbered.report.reading.time.seconds()).collect();
    assert_eq!((times, batch.skipped), (vec![100.0, 12.0, 13.0], 2));
    let jump = Notice::ClockWentBack { from: at(100.0), to: at(12.0) };
    assert!(std::iter::from_fn(|| node.poll_notice()).any(|notice| notice == jump));
}

#[test]
fn a_full_outbox_makes_a_replay_wait_and_a_live_node_drop_its_oldest() {
    for (replay, kept) in [(true, [1, 2]), (false, [4, 5])] {
        let mut node =
            welcomed(Settings { replay, outbox: 2, ..Settings::default() }, Saved::empty(1), 0);
        read(&mut node, 1..=5);
        assert_eq!((sent(&mut node), node.is_waiting()), (kept.into(), replay));
    }
}

#[test]
fn a_target_that_was_stored_in_decomposed_form_keeps_its_name() {
    let (model, mut disk) = (parse(&crowd(1, 1)).model, Saved::empty(1));
    let stored: Target = "Rene\u{301}".parse().unwrap();
    disk.filters.insert(stored.clone(), LocalFilter::starting_at(&model, 0, at(1.0)));
    let mut node = Node::new(model.into(), 0, Some(at(0.0)), Settings::default(), disk);
    reconnect(&mut node, 0);
    node.handle_input(NOW, Input::Reading(sighting("Ren\u{e9}", 2.0, 0.0)));
    assert_eq!(next_batch(&mut node).reports[0].report.reading.target, stored);
}

#[test]
fn an_outbox_rides_out_its_outage_at_any_rate() {
    let settings = Settings { outage: Duration::from_secs(30), ..Settings::default() };
    let mut node = welcomed(settings, Saved::empty(1), 0);
    // 5,000 reports a second, and no acknowledgement.
    for count in 1..=200_000_u32 {
        let now = Duration::from_micros(200) * count;
        node.handle_input(now, Input::Reading(Reading::new(at(now.as_secs_f64()), [1.0])));
        if count == 150_000 {
            assert_eq!(node.backlog(), 150_000);
        }
    }
    assert!((150_000..=160_000).contains(&node.backlog()), "{}", node.backlog());
}
