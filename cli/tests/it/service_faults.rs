//! A center whose clock is wrong or whose files run out, a proxy with no route, and a node that miscomputes.

use std::{net::TcpStream, process::Command, sync::Arc};

use millman_link::{Batch, Uplink};
use millman_proto::{transport::unix_now, wire::ingest_service_client::IngestServiceClient};
use millman_simulator::fleet::Proxy;
use serde_json::json;
use tokio_stream::StreamExt;

use crate::support::*;

#[test]
fn agreeing_nodes_outvote_the_centers_clock() {
    // The center's clock is five minutes behind from the start, or from the sixth reading on.
    for first_lead in [300.0, 0.0] {
        let sandbox = Sandbox::with(&walk(3).replace("time = 0\n", ""));
        let (center, now) = (sandbox.listen("center s.toml"), unix_now().seconds().floor());
        let mut nodes = ["a", "b", "c"].map(|name| {
            sandbox.start(&format!("node s.toml --sensor {name} --stdin {}", center.flag()))
        });
        let line = |tenth: u32| {
            format!(
                "{},1\n",
                now + if tenth < 5 { first_lead } else { 300.0 } + f64::from(tenth) / 10.0
            )
        };
        eventually(|| (center.log().matches("connected").count() == 3).then_some(()));
        nodes.iter_mut().for_each(|node| node.type_in(&(0..10).map(line).collect::<String>()));
        for sensor in 0..3 {
            eventually(|| {
                Some(sandbox.node(&center, sensor))
                    .filter(|node| node["reports"] == 10 || node["losses"] != json!({}))
            });
            assert_eq!(sandbox.node(&center, sensor)["losses"], json!({}));
        }
        assert_says(&center.log(), "ahead of the center's own clock");
    }
}

#[test]
#[cfg(unix)]
fn a_low_limit_of_open_files_is_raised_or_named() {
    let sandbox = Sandbox::with(&walk(1));
    for (limit, is_hard) in [("-S -n 256", false), ("-n 256", true)] {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("ulimit {limit}; exec \"$0\" center s.toml --listen 127.0.0.1:0"),
            MILLMAN,
        ]);
        command.current_dir(sandbox.path("")).env_remove("RUST_LOG");
        let center = Running::of(command).listening();
        let crowd: Vec<_> =
            (0..300).map(|_| TcpStream::connect(&center.address).unwrap()).collect();
        if is_hard {
            assert_says(&center.log(), "takes 128 connections");
            // The last is past the limit, and is closed with nothing said.
            assert_eq!(std::io::read_to_string(&crowd[299]).unwrap(), "");
            drop(crowd);
        }
        eventually(|| {
            (sandbox.run(&format!("nodes {}", center.flag())).code == Some(0)).then_some(())
        });
        assert!(!center.log().contains("open files"), "{}", center.log());
    }
}

#[test]
fn a_node_outlasts_a_proxy_that_has_no_route() {
    let (sandbox, runtime) = (Sandbox::with(&walk(1)), tokio::runtime::Runtime::new().unwrap());
    let (center, simulator) = (sandbox.listen("center s.toml"), sandbox.listen("simulate s.toml"));
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let not_found = listener.local_addr().unwrap().to_string();
    let server = tonic::transport::Server::builder().add_routes(
        axum::Router::new().fallback(async || axum::http::StatusCode::NOT_FOUND).into(),
    );
    runtime.spawn(
        server.serve_with_incoming(tokio_stream::wrappers::TcpListenerStream::new(listener)),
    );

    let proxy = runtime.block_on(Proxy::new(&not_found)).unwrap();
    let route = |target: &str| {
        proxy
            .state
            .send_modify(|link| (link.target, link.resets) = (target.into(), link.resets + 1))
    };
    let mut node =
        sandbox.start(&format!("node s.toml --sensor a --stdin --center {}", proxy.address));
    node.type_in(&lines(1, 5));
    node.await_log("404; trying again");
    route(&center.address);
    node.await_log("reporting to");
    // A simulator has no such service, as some proxies say for themselves.
    let said = node.log().matches(" says: ").count();
    route(&simulator.address);
    eventually(|| (node.log().matches(" says: ").count() > said).then_some(()));
    route(&center.address);
    assert!(node.wait().success() && sandbox.reports(&center) == 5, "{}", node.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_updates_of_honest_readings_do_not_reach_the_estimate() {
    let (sandbox, scenario) = (Sandbox::with(&walk(3)), parse(&walk(3)));
    let samples: Vec<_> = samples(&scenario, 10.0, 1).collect();
    let center = sandbox.listen("center s.toml");
    let mut client =
        IngestServiceClient::connect(format!("http://{}", center.address)).await.unwrap();
    let mut calls = Vec::new();
    for sensor in 0..3 {
        let mut reports = reports(
            &scenario.model,
            sensor,
            samples.iter().map(|sample| sample.readings[sensor].1.clone()),
        );
        for numbered in reports.iter_mut().skip(30).filter(|_| sensor == 2) {
            Arc::make_mut(&mut numbered.report).update.as_mut().unwrap().observation.residual[0] +=
                5.0;
        }
        let messages = [
            Uplink::Hello(hello(&scenario.model, sensor, 1)),
            Uplink::Batch(Batch { reports, finished: true, ..Batch::default() }),
        ];
        let requests =
            tokio_stream::iter(messages.each_ref().map(Into::into)).chain(tokio_stream::pending());
        calls.push(client.report(requests).await.unwrap());
    }
    let last = eventually(|| {
        let row: serde_json::Value = serde_json::from_str(
            &sandbox.run(&format!("query --at 10 --json {}", center.flag())).out,
        )
        .ok()?;
        (row["settled"] == true).then_some(row)
    });
    let (_, honest) = play(&scenario, samples.into_iter(), &[ask("matrix")]).last().unwrap();
    assert_within(last["mean"][0].as_f64().unwrap() - honest[0].estimate.mean[0], -1e-9, 1e-9);
    center.await_log("node `c` is suspect");
    assert_says(&center.log(), "from 3.1 on: its node's updates do not follow from its readings");
}
