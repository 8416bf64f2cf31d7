//! What comes from nodes and from journals: reports and stored records. The first byte chooses their kind.

use std::{sync::LazyLock, time::Duration};

use millman_center::replica::{
    Configuration, EntryBuilder, ImageReader, Input, LogMessage, PendingInput, Replica,
};
use millman_engine::center::{Moment, Partitions, Settings};
use millman_estimation::{
    Fusion, LocalFilter, Report, Target,
    kernels::{pack, unpack},
};
use millman_link::{Batch, Numbered, Uplink};
use millman_proto::wire;
use millman_records::Stored;
use millman_scenario::Scenario;
use millman_simulator::builtin;
use millman_storage::{decode, encode, seal, unseal};
use millman_testing::{
    Bench, NOW, assert_finite, at, crowd, every_request, hello, parse, plane, reports, samples,
};
use prost::Message;

static SCENARIOS: LazyLock<Vec<Scenario>> = LazyLock::new(|| {
    let ranging = plane(2)
        .replace("'a'\nmodel = 'position'", "'a'\nmodel = 'range'\nat = [9, 9]\ngate = 0.99");
    let built_in = ["bounded-tracking", "wheeled-robot"].map(|name| builtin::named(name).unwrap());
    [plane(3), ranging, crowd(2, 2)].iter().map(|text| parse(text)).chain(built_in).collect()
});

/// The first few sound reports of a sensor.
fn sound(scenario: &Scenario, sensor: usize) -> Vec<Numbered> {
    let readings = samples(scenario, 3.0, 1)
        .flat_map(|sample| sample.readings)
        .filter(|(own, _)| *own == sensor);
    reports(&scenario.model, sensor, readings.map(|(_, reading)| reading).take(3))
}

/// A first node's batch. Whatever passes the checks must survive packing, and harm no other node's answers.
pub fn batch(bytes: &[u8]) -> bool {
    let Some((kind, bytes)) = bytes.split_first() else { return false };
    let Some(Ok(Uplink::Batch(batch))) = wire::Request::decode(bytes).ok().map(Uplink::try_from)
    else {
        return false;
    };
    let scenario @ Scenario { model, .. } = &SCENARIOS[usize::from(*kind) % SCENARIOS.len()];
    let (mut previous, mut packed) = (None, Vec::new());
    for report in
        batch.reports.iter().map(|own| &*own.report).filter(|report| report.check(model, 0).is_ok())
    {
        packed.clear();
        pack(model, 0, previous, report, &mut packed);
        let mut unpacked: Report = unpack(model, 0, previous, &mut &packed[..]);
        unpacked.reading.target = report.reading.target.clone();
        assert_eq!(unpacked, *report);
        previous = Some(report);
    }
    let (mut bench, other) = (Bench::new(model), sound(scenario, 1));
    bench.send(0, batch);
    bench.send(1, millman_testing::batch(&other));
    let reading = &other[0].report.reading;
    for request in every_request(scenario) {
        let answer = bench.center.answer_for(NOW, &reading.target, Moment::Latest, &request);
        answer.iter().for_each(|answer| assert_finite(&answer.estimate));
    }
    bench.center.nodes()[0].reports > 0
}

pub fn batches() -> Vec<Vec<u8>> {
    let seed = |(kind, scenario): (u8, &Scenario)| {
        let batch =
            Batch { progress: Some(at(4.0)), ..millman_testing::batch(&sound(scenario, 0)) };
        [vec![kind], wire::Request::from(&batch).encode_to_vec()].concat()
    };
    (0..).zip(&*SCENARIOS).map(seed).collect()
}

/// A shared log of a configuration, a hello and some reports.
fn log(scenario: &Scenario) -> Vec<LogMessage> {
    let configuration = Configuration {
        scenario: scenario.text.clone(),
        settings: Settings::default(),
        retire: None,
    };
    let inputs = [
        Input::Configure(configuration),
        Input::Hello(hello(&scenario.model, 0, 1)),
        Input::Batch(millman_testing::batch(&sound(scenario, 0))),
    ];
    let mut builder = EntryBuilder::new(1, Partitions::ALL, 1 << 20);
    let message = |(position, input)| {
        builder.push(PendingInput { ticket: 1, at: Duration::from_secs(9), input });
        LogMessage { position, time: at(4.0 * position as f64), bytes: builder.build() }
    };
    (1..).zip(inputs).map(message).collect()
}

fn replica(log: &[LogMessage]) -> Replica {
    let mut replica = Replica::unconfigured().unwrap();
    Partitions::ALL.iter().for_each(|partition| replica.center.adopt(partition, Vec::new()));
    for stored in log {
        replica.follow(stored);
    }
    replica
}

/// A record, without its checksum. That is put right here, or no change would get past it.
pub fn record(bytes: &[u8]) -> bool {
    static LOG: LazyLock<Vec<LogMessage>> = LazyLock::new(|| log(&SCENARIOS[0]));
    let Some((kind, bytes)) = bytes.split_first() else { return false };
    let sealed = seal(bytes.to_vec());
    match kind % 4 {
        0 => decode("filter", &sealed).map(LocalFilter::from_record).is_ok(),
        1 => decode("fusion", &sealed).map(Fusion::from_record).is_ok(),
        2 => replica(&LOG[..2])
            .follow(&LogMessage { bytes: bytes.to_vec().into(), ..LOG[2].clone() })
            .is_some(),
        _ => {
            let mut reader = ImageReader::default();
            let frames = frames(bytes).map(|(kind, body)| framed(kind, &seal(body.to_vec())));
            reader.feed(&frames.collect::<Vec<_>>().concat()).and_then(|()| reader.finish()).is_ok()
        }
    }
}

pub fn records() -> Vec<Vec<u8>> {
    let bare = |kind, sealed: Vec<u8>| [&[kind], unseal(&sealed).unwrap()].concat();
    let mut seeds = vec![[&[2], &log(&SCENARIOS[0])[2].bytes[..]].concat()];
    for scenario @ Scenario { model, .. } in &*SCENARIOS {
        let (reports, mut fusion) = (sound(scenario, 0), Fusion::new(model));
        reports.iter().for_each(|own| fusion.absorb(model, 0, &own.report));
        seeds.push(bare(0, encode(&LocalFilter::new(model, 0).to_record()).unwrap()));
        seeds.push(bare(1, encode(&fusion.to_record()).unwrap()));
        let target: &Target = &reports[0].report.reading.target;
        let image = replica(&log(scenario))
            .image(millman_engine::center::partition_of(target))
            .chunk(usize::MAX)
            .unwrap();
        seeds.push(
            [3].into_iter()
                .chain(frames(&image).flat_map(|(kind, body)| framed(kind, unseal(body).unwrap())))
                .collect(),
        );
    }
    seeds
}

/// The kind and the body of each frame of a checkpoint.
fn frames(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let ([kind, length @ ..], rest) = bytes.split_first_chunk::<5>()?;
        let body;
        (body, bytes) = rest.split_at(rest.len().min(u32::from_le_bytes(*length) as usize));
        Some((*kind, body))
    })
}

fn framed(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u32).to_le_bytes(), body].concat()
}
