//! The gRPC API of a real center.

use std::time::Duration;

use millman_engine::center::limits;
use millman_estimation::Reading;
use millman_link::Uplink;
use millman_proto::v1::{
    self, fusion_service_client::FusionServiceClient, get_estimate_request::When,
    ingest_service_client::IngestServiceClient,
};
use tokio_stream::StreamExt;
use tonic::{Code, Status, transport::Channel};

use crate::support::*;

const COST: &str = "[[cost]]\nname = 'power'\nformula = 'x^2'\n";

/// A center at which `a` has read at 1, 2 and 3 s and has finished, and `b` has not spoken.
fn half_fed() -> (Sandbox, Running) {
    let sandbox = Sandbox::with(&(walk(2) + COST));
    let center = sandbox.listen("center s.toml");
    sandbox.feed(&center, "--sensor a", "1,0.5\n2,0.7\n3,0.4\n");
    (sandbox, center)
}

async fn channel(center: &Running) -> Channel {
    Channel::from_shared(format!("http://{}", center.address)).unwrap().connect().await.unwrap()
}

#[test]
fn estimates_are_provisional_until_every_node_has_reported_past_them() {
    let (sandbox, center) = half_fed();
    let query = |arguments: &str| sandbox.json(&format!("query {} {arguments}", center.flag()));
    let early = query("--at 2").remove(0);
    assert!(
        early["settled"] == false
            && early["nodes"][1]["awaited"] == true
            && early["nodes"][0]["awaited"] == false
    );
    sandbox.feed(&center, "--sensor b", "time;x\n1,5;0,9\n2,5;0,2\n");

    sandbox.write("a.csv", "1,0.5\n2,0.7\n3,0.4\n");
    sandbox.write("b.csv", "1.5,0.9\n2.5,0.2\n");
    let options = "--rule scalar --lead 0.25 --predictor flp --costs local";
    let offline = sandbox
        .ok(&format!("run s.toml --set sensor.a.log=a.csv --set sensor.b.log=b.csv {options}"));
    let history = query(&format!("--from 0 {options} --cost twice=2*x"));
    let field = |pointer| {
        history
            .iter()
            .map(|row| row.pointer(pointer).unwrap().as_f64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [field("/mean/0"), field("/covariance/0/0"), field("/costs/0/mean")],
        ["x", "x_var", "power"].map(|name| offline.column(name))
    );
    assert!(history.iter().all(|row| row["settled"] == true && row["costs"][1]["name"] == "twice"));
    assert_eq!(
        (query("--every 0.4").len(), query("--moment settled")[0]["time"].as_str()),
        (8, Some("3.0"))
    );

    let table = sandbox.ok(&format!("query {} --covariance", center.flag())).out;
    ["time 3.0, rule matrix, settled", "std. dev.", "power", "covariance"]
        .iter()
        .for_each(|phrase| assert_says(&table, phrase));
    assert_says(
        &sandbox.ok(&format!("nodes {}", center.flag())).out,
        "its source has no more readings",
    );
}

#[tokio::test]
async fn a_bad_request_gets_a_fitting_status_that_names_the_cause() {
    let (_sandbox, center) = half_fed();
    let mut client = FusionServiceClient::new(channel(&center).await);
    let costs = |formula: &str, count| v1::Query {
        costs: vec![v1::CostFormula { name: String::new(), formula: formula.into() }; count],
        ..Default::default()
    };
    let plain = v1::Query::default;
    for (query, when, code, says) in [
        (
            v1::Query { rule: "best".into(), ..plain() },
            None,
            Code::InvalidArgument,
            "no rule `best`",
        ),
        (
            v1::Query { rule: "local:c".into(), ..plain() },
            None,
            Code::InvalidArgument,
            "no sensor `c`",
        ),
        (v1::Query { predictor: 9, ..plain() }, None, Code::InvalidArgument, "predictor"),
        (v1::Query { lead_ns: u64::MAX, ..plain() }, None, Code::OutOfRange, "limit of 2592000 s"),
        (costs("x +", 1), None, Code::InvalidArgument, "the formula ends"),
        (costs(&"-".repeat(99), 1), None, Code::InvalidArgument, "limit of 64"),
        (costs(&"1".repeat(2001), 1), None, Code::InvalidArgument, "limit of 2000"),
        (costs("x^99", 1), None, Code::OutOfRange, "limit of 16"),
        (costs("x", 17), None, Code::OutOfRange, "limit of 16"),
        (costs(&" ".repeat(5 << 20), 1), None, Code::OutOfRange, "limit is: 4194304"),
        (plain(), Some(When::TimeNs(-1)), Code::OutOfRange, "starts at 0.0"),
        (plain(), Some(When::TimeNs(i64::MAX)), Code::OutOfRange, "limit"),
        (
            plain(),
            Some(When::Moment(v1::Moment::Settled.into())),
            Code::Unavailable,
            "not reported",
        ),
    ] {
        let status = client
            .get_estimate(v1::GetEstimateRequest { query: Some(query), when })
            .await
            .unwrap_err();
        assert_eq!(status.code(), code, "{status}");
        assert_says(status.message(), says);
    }
    let dense = client
        .get_history(v1::GetHistoryRequest { step_ns: 1, ..Default::default() })
        .await
        .unwrap_err();
    assert_says(dense.message(), "limit of 100000 estimates");
    for rate in [-1.0, f64::NAN, 1e9] {
        assert_eq!(
            client
                .subscribe(v1::SubscribeRequest { rate, ..Default::default() })
                .await
                .unwrap_err()
                .code(),
            Code::OutOfRange
        );
    }
    assert!(client.get_estimate(v1::GetEstimateRequest::default()).await.is_ok());
}

/// The status with which a center ends a stream of these messages.
async fn ending(center: &Running, messages: Vec<v1::ReportRequest>) -> Status {
    let requests = tokio_stream::iter(messages).chain(tokio_stream::pending());
    let mut responses = IngestServiceClient::new(channel(center).await)
        .report(requests)
        .await
        .unwrap()
        .into_inner();
    loop {
        if let Err(status) = responses.message().await.map(Option::unwrap) {
            return status;
        }
    }
}

#[tokio::test]
async fn a_bad_node_gets_a_fitting_status_and_harms_nobody() {
    let (sandbox, center) = half_fed();
    let (model, before) =
        (parse(&walk(2)).model, sandbox.json(&format!("query --at 3 {}", center.flag())));
    let greeting = |text: &str, sensor| {
        v1::ReportRequest::from(&Uplink::Hello(hello(&parse(text).model, sensor, 1)))
    };
    let mut broken = reports(&model, 1, [Reading::new(at(1.0), [2.0])]);
    std::sync::Arc::make_mut(&mut broken[0].report).mean[0] = f64::NAN;
    let sends = |reports: &[_]| v1::ReportRequest::from(&Uplink::Batch(batch(reports)));
    for (messages, code, says) in [
        (vec![sends(&broken)], Code::InvalidArgument, "must be a hello"),
        (vec![greeting(&walk(3), 2)], Code::NotFound, "no sensor `c`"),
        (
            vec![greeting(&walk(2).replace("0.1\n[", "0.2\n["), 1)],
            Code::FailedPrecondition,
            "differs in the dynamics",
        ),
        (
            vec![greeting(&walk(2), 1), sends(&broken)],
            Code::InvalidArgument,
            "its estimate is not 1 finite numbers",
        ),
        (
            vec![greeting(&walk(2), 1), sends(&vec![broken[0].clone(); 1025])],
            Code::ResourceExhausted,
            "limit of 1024",
        ),
    ] {
        let status = ending(&center, messages).await;
        assert_eq!(status.code(), code, "{status}");
        assert_says(status.message(), says);
    }
    assert_eq!(
        sandbox.json(&format!("query --at 3 {}", center.flag()))[0]["mean"],
        before[0]["mean"]
    );
    assert_eq!(sandbox.json(&format!("nodes {}", center.flag()))[0][1]["losses"]["malformed"], 1);
}

/// A center whose nodes read a simulator at real speed.
fn live(text: &str) -> (Sandbox, Running, Vec<Running>) {
    let sandbox = Sandbox::with(text);
    let (center, simulator) = (sandbox.listen("center s.toml"), sandbox.listen("simulate s.toml"));
    let node = |sensor: &millman_estimation::Sensor| {
        sandbox.start(&format!(
            "node s.toml --sensor {} --driver {} {}",
            sensor.name,
            simulator.address,
            center.flag()
        ))
    };
    let mut others: Vec<_> = parse(text).model.sensors().iter().map(node).collect();
    others.push(simulator);
    (sandbox, center, others)
}

#[test]
fn a_subscriber_that_asks_for_more_than_there_is_sees_times_or_revisions_rise() {
    let (sandbox, center, _others) = live(&(walk(2) + COST));
    for (moment, count) in [("now", 300), ("latest", 30), ("settled", 10)] {
        let updates = sandbox.json(&format!(
            "watch {} --rate 500 --count {count} --moment {moment} --predict 2",
            center.flag()
        ));
        let time = |row: &serde_json::Value| {
            row["time"].as_str().unwrap().parse::<millman_estimation::Time>().unwrap()
        };
        let marks: Vec<_> = updates
            .iter()
            .map(|row| {
                (
                    time(row),
                    row["revision"].as_u64(),
                    row["settled"].as_bool(),
                    row["stale"] == false,
                )
            })
            .collect();
        assert!(marks.len() == count && marks.is_sorted_by(|a, b| a < b), "{marks:?}");
        assert!(
            updates
                .iter()
                .all(|row| time(&row["predictions"][0]) == time(row) + Duration::from_secs(2)
                    && row["costs"][0]["mean"].is_number())
        );
    }
}

#[tokio::test]
async fn a_slow_subscriber_gets_the_latest_estimate_and_a_count_of_what_it_missed() {
    let (_sandbox, center, _others) = live(&walk(2));
    // A long name fills the connection's buffers within a few messages.
    let costs = vec![v1::CostFormula { name: "n".repeat(2000), formula: "x".into() }; 16];
    let request = v1::SubscribeRequest {
        query: Some(v1::Query { costs, ..Default::default() }),
        rate: 1000.0,
        prediction_leads_ns: vec![1; 16],
        ..Default::default()
    };
    let mut slow = FusionServiceClient::new(channel(&center).await)
        .subscribe(request)
        .await
        .unwrap()
        .into_inner();
    let mut other = FusionServiceClient::new(channel(&center).await);
    for _ in 0..30 {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let now = other
            .get_estimate(v1::GetEstimateRequest::default())
            .await
            .unwrap()
            .into_inner()
            .estimate
            .unwrap();
        for _ in 0..20 {
            let update = slow.message().await.unwrap().unwrap();
            if update.missed > 100 && now.revision > 0 {
                return assert!(update.estimate.unwrap().revision >= now.revision);
            }
        }
    }
    panic!("nothing was reported as missed");
}

#[tokio::test]
async fn subscribers_past_the_limit_are_refused_and_leave_room_when_they_go() {
    let (_sandbox, center) = half_fed();
    let request = || v1::SubscribeRequest { rate: 0.001, ..Default::default() };
    let mut open = Vec::new();
    for _ in 0..8 {
        let mut client = FusionServiceClient::new(channel(&center).await);
        for _ in 0..limits::STREAMS / 8 {
            open.push(client.subscribe(request()).await.unwrap());
        }
    }
    let mut client = FusionServiceClient::new(channel(&center).await);
    let status = client.subscribe(request()).await.unwrap_err();
    assert!(
        status.code() == Code::ResourceExhausted
            && status.message().contains("limit of 1024 subscribers")
    );
    open.clear();
    tokio::time::timeout(PATIENCE, async { while client.subscribe(request()).await.is_err() {} })
        .await
        .unwrap();
}

#[tokio::test]
async fn costly_queries_do_not_stall_ingestion() {
    let (sandbox, center, _others) = live(&plane(2));
    let costs =
        vec![
            v1::CostFormula { name: String::new(), formula: "(x + y + vx + vy + 1)^12".into() };
            16
        ];
    let costly = v1::GetHistoryRequest {
        query: Some(v1::Query { costs, ..Default::default() }),
        to_ns: Some(99_000),
        step_ns: 1,
        ..Default::default()
    };
    let (mut client, mut streams) = (FusionServiceClient::new(channel(&center).await), Vec::new());
    // Each of these would take hours.
    for _ in 0..4 {
        streams.push(client.get_history(costly.clone()).await.unwrap());
    }
    let reports =
        || sandbox.json(&format!("nodes {}", center.flag()))[0][0]["reports"].as_u64().unwrap();
    let before = reports();
    eventually(|| (reports() > before + 10).then_some(()));
    sandbox.ok(&format!("query {}", center.flag()));
}

#[test]
fn an_operator_can_isolate_and_readmit() {
    let (sandbox, center, _others) = live(&walk(2));
    let standing = |wanted: &str| {
        eventually(|| {
            (sandbox.json(&format!("nodes {}", center.flag()))[0][1]["standing"] == wanted)
                .then_some(())
        })
    };
    sandbox.ok(&format!("isolate b {}", center.flag()));
    standing("isolated");
    center.await_log("node `b` is isolated");
    sandbox.ok(&format!("readmit b {}", center.flag()));
    standing("healthy");
    assert_says(&sandbox.refusal(&format!("isolate z {}", center.flag())), "no sensor `z`");
}
