//! Arbitrary input gives an error or a finite answer, and never a panic or a hang.

use std::{io::Cursor, path::Path};

use millman_engine::center::Moment;
use millman_estimation::{Cost, Gaussian, Matrix, Reading, Rule};
use millman_link::Uplink;
use millman_proto::{v1, wire};
use millman_scenario::{Columns, LogReader, LogSpec, Scenario, parse_formula};
use millman_simulator::builtin;
use proptest::{prelude::*, sample::Index};
use prost::Message;

use millman_testing::*;

fn extreme() -> impl Strategy<Value = f64> {
    let edges =
        vec![0.0, -1.0, 1e-300, 1e-30, 1e15, 1e49, -1e49, 1e139, f64::MAX, f64::INFINITY, f64::NAN];
    prop_oneof![prop::sample::select(edges), any::<f64>(), -9.0..9.0]
}

/// Short runs of the pieces that some syntax is made of.
fn soup(pieces: &'static str, most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces.split('~').collect::<Vec<_>>()), 0..most)
        .prop_map(|pieces| pieces.concat())
}

/// Reads a scenario and, if it is accepted, fuses a few readings under every rule.
fn exercise(text: &str, values: &[f64]) {
    let Ok(scenario) = Scenario::parse("fuzz", text, Path::new("")) else { return };
    let (model, mut engine) = (&scenario.model, engine(&scenario));
    for (step, &value) in (1..).zip(values) {
        let time = model.start()
            + std::time::Duration::from_secs_f64(
                model.dynamics().step.unwrap_or(0.01) * f64::from(step),
            );
        for (index, sensor) in model.sensors().iter().enumerate() {
            engine.absorb_all([(index, Reading::new(time, &vec![value; sensor.size()][..]))]).ok();
        }
        every_request(&scenario)
            .filter_map(|request| engine.estimate_at(&Default::default(), time, &request).ok())
            .for_each(|answer| assert_finite(&answer.estimate));
    }
}

/// Gives a center a message from node `a` among sound ones from `b`, which must carry on.
fn deliver(message: wire::Request) {
    let scenario = parse(&plane(3));
    let mut bench = Bench::new(&scenario.model);
    if let Ok(Uplink::Batch(batch)) = Uplink::try_from(message) {
        bench.send(0, batch);
    }
    let sound = reports(
        &scenario.model,
        1,
        (1..6).map(|second| Reading::new(at(second.into()), [3.0, 1.0])),
    );
    bench.send(1, batch(&sound));
    assert_eq!(bench.center.nodes()[1].reports, 5);
    for request in every_request(&scenario) {
        match bench.center.answer(NOW, Moment::At(at(5.0)), &request) {
            Ok(answer) => assert_finite(&answer.estimate),
            Err(error) => assert_eq!(request.rule, Rule::Local("a".into()), "{error}"),
        }
    }
}

fn sound_batch() -> v1::Batch {
    let sent = reports(
        &parse(&plane(3)).model,
        0,
        (1..4).map(|second| Reading::new(at(second.into()), [3.0, 1.0])),
    );
    v1::Batch { reports: sent.iter().map(Into::into).collect(), ..Default::default() }
}

fn request(batch: v1::Batch) -> wire::Request {
    let message = Some(v1::report_request::Message::Batch(batch));
    wire::Request::decode(&v1::ReportRequest { message }.encode_to_vec()[..]).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn formulas(text in prop_oneof![any::<String>(), soup("x~y~t~2~0~1e308~.5~16~+~-~*~/~^~(~)~,~sqrt(~log(~atan2(~max(~ ~é", 14)], x in extreme()) {
        let belief = Gaussian { mean: [x, 1.0].into(), covariance: Matrix::identity(2) };
        if let Ok(Ok(cost)) = parse_formula(&text, &["x".into(), "y".into()]).map(|formula| Cost::new("cost", &formula)) {
            prop_assert!(cost.under(&belief, 0.0).is_none_or(|value| value.mean.is_finite() && value.variance.unwrap().is_finite()));
        }
    }

    #[test]
    fn scenarios_with_bytes_changed(which in any::<Index>(), edits in prop::collection::vec((any::<Index>(), 0..9_usize, soup("[~]~\"~'~=~,~\n~-~0~9~e9~{~}~t~x~.~é~\0", 3)), 1..4)) {
        let mut bytes = which.get(builtin::SCENARIOS).1.as_bytes().to_vec();
        for (place, length, insert) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + length), insert.bytes());
        }
        exercise(&String::from_utf8_lossy(&bytes), &[1.0]);
    }

    #[test]
    fn scenarios_with_numbers_changed(which in any::<Index>(), edits in prop::collection::vec((any::<Index>(), extreme()), 0..3), values in prop::array::uniform3(extreme())) {
        let mut words: Vec<String> = which.get(builtin::SCENARIOS).1.split_inclusive([' ', '[', ']', ',', '\n']).map(String::from).collect();
        let numbers: Vec<_> = (0..words.len()).filter(|&index| words[index].starts_with(|first: char| first.is_ascii_digit())).collect();
        for (place, value) in edits {
            let word = &mut words[*place.get(&numbers)];
            *word = format!("{value:e}{}", word.chars().last().unwrap()).to_lowercase();
        }
        exercise(&words.concat(), &values);
    }

    #[test]
    fn logs(bytes in prop_oneof![any::<Vec<u8>>(), soup("time~x~1~2.5~1,234~-~e9~nan~,~;~\t~ ~\n~\n~\r~\"~#~{~}~:~2024-01-02~T10:00~01/02/2024~é~\u{feff}", 40).prop_map(String::into_bytes)]) {
        for columns in [Columns::All, Columns::Count(vec![None]), Columns::Named(vec!["x".into()])] {
            let rows = LogReader::new(&LogSpec::new("fuzz", columns), Cursor::new(bytes.clone())).into_iter().flatten().map_while(Result::ok);
            prop_assert!(rows.filter_map(|row| row.reading.ok()).all(|reading| reading.values.is_in_range()));
        }
    }

    #[test]
    fn reports_with_bytes_changed(edits in prop::collection::vec((any::<Index>(), any::<u8>()), 1..6), noise in any::<Vec<u8>>()) {
        let mut bytes = request(sound_batch()).encode_to_vec();
        edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        [bytes, noise].iter().filter_map(|bytes| wire::Request::decode(&bytes[..]).ok()).for_each(deliver);
    }

    #[test]
    fn reports_with_values_changed(edits in prop::collection::vec((any::<Index>(), 0..8_usize, any::<Index>(), extreme()), 1..5), numbers in any::<[i64; 3]>(), twist in 0..8) {
        let mut batch = sound_batch();
        for (which, field, place, value) in edits {
            let v1::Report { reading: Some(reading), mean, covariance, update: Some(update), .. } = which.get_mut(&mut batch.reports) else { continue };
            let v1::Update { gain, matrix, noise, point, residual } = update;
            *place.get_mut(&mut [&mut reading.values, mean, covariance, gain, matrix, noise, point, residual][field][..]) = value;
        }
        match twist {
            0 => batch.reports[1].sequence = numbers[0] as u64,
            1 => batch.reports[2].reading.as_mut().unwrap().time_ns = Some(numbers[1]),
            2 => batch.progress_ns = Some(numbers[2]),
            3 => batch.reports[0].anchor = batch.reports[0].update.clone(),
            _ => {}
        }
        deliver(request(batch));
    }
}
