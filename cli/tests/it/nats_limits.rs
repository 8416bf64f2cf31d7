//! NATS servers that are old, full, paused or set up otherwise than Millman would.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    time::Duration,
};

use serde_json::{Value, json};

use crate::support::*;

const LOG: &str = "millman-default-log";

fn configuration(nats: &Nats, stream: &str) -> Value {
    nats.api(&format!("STREAM.INFO.{stream}"), &json!({}))["config"].take()
}

/// One that is not in the first partition.
fn distant_target() -> String {
    ('a'..)
        .map(String::from)
        .find(|name| millman_engine::center::partition_of(&name.parse().unwrap()) > 0)
        .unwrap()
}

#[test]
fn a_server_that_is_too_old_is_refused() {
    let (sandbox, listener) = (Sandbox::with(&walk(1)), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        write!(
            stream,
            "INFO {}\r\n",
            json!({"version": "2.9.10", "headers": true, "max_payload": 1 << 20})
        )
        .unwrap();
        let lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
        lines.filter(|line| line == "PING").for_each(|_| drop(stream.write_all(b"PONG\r\n")));
    });
    assert_says(
        &sandbox.refusal(&format!("center s.toml --listen 127.0.0.1:0 --journal nats://{address}")),
        "NATS 2.9.10 is too old",
    );
}

/// NATS 2.10 answers the retry of a message that it has refused as if it had stored it.
#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs nats-server"]
fn jetstream_that_is_full_for_a_while_loses_nothing() {
    let servers =
        Nats::cluster(&std::env::var_os("MILLMAN_OLDEST_NATS").unwrap_or("nats-server".into()));
    let sandbox = Sandbox::with(&walk(1));
    let center =
        sandbox.listen(&format!("center s.toml --journal nats://{}", servers[0].process.address));
    let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
    let mut stream = configuration(&servers[0], LOG);
    for (part, max_bytes) in [-1, 3000, -1].into_iter().enumerate() {
        let used = servers[0].api(&format!("STREAM.INFO.{LOG}"), &json!({}))["state"]["bytes"]
            .as_i64()
            .unwrap();
        stream["max_bytes"] = if max_bytes > 0 { used + max_bytes } else { max_bytes }.into();
        servers[0].api(&format!("STREAM.UPDATE.{LOG}"), &stream);
        for tenth in 1 + 100 * part as u32..=100 * (part as u32 + 1) {
            node.type_in(&lines(tenth, tenth));
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    assert!(node.wait().success());
    assert_eq!(
        (sandbox.reports(&center), sandbox.node(&center, 0)["losses"].take()),
        (300, json!({}))
    );
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_replica_that_is_paused_fails_no_question() {
    let (nats, sandbox) = (Nats::start(""), Sandbox::with(&crowd(1, 1)));
    let center = |partitions| {
        sandbox.listen(&format!("center s.toml {} --partitions {partitions}", nats.flags()))
    };
    let target = distant_target();
    let (front, sound, paused) = (center("0"), center("1-15"), center("1-15"));
    sandbox.feed(&sound, "--sensor a", &format!("0,{target},1,2\n"));
    paused.signal("STOP");
    for _ in 0..12 {
        assert_eq!(sandbox.history(&front, &format!("--target {target} --at 0")).len(), 1);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_out_of_reach_fails_readiness_and_not_liveness() {
    let (nats, sandbox) = (Nats::start(""), Sandbox::with(&walk(1)));
    let center = sandbox.listen(&format!("center s.toml {}", nats.flags()));
    let _node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
    let are = |serving: bool| {
        for flags in ["", "--sensor a"] {
            eventually(|| {
                (sandbox.run(&format!("health {flags} {}", center.flag())).code
                    == Some((!serving).into()))
                .then_some(())
            });
        }
    };
    are(true);
    nats.process.signal("STOP");
    are(false);
    sandbox.ok(&format!("health --live {}", center.flag()));
    nats.process.signal("CONT");
    are(true);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_that_comes_back_with_smaller_messages_is_followed() {
    let (nats, sandbox) = (Nats::start(""), Sandbox::with(&crowd(1, 1)));
    let center = |partitions| {
        sandbox.listen(&format!("center s.toml {} --partitions {partitions}", nats.flags()))
    };
    let (front, back) = (center("0"), center("1-15"));
    let target = distant_target();
    let rows = |hundredths: std::ops::Range<u32>| {
        hundredths
            .map(|time| format!("{},{target},1,2\n", f64::from(time) / 100.0))
            .collect::<String>()
    };
    let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", front.flag()));
    node.type_in(&rows(0..1));
    eventually(|| (sandbox.reports(&front) == 1).then_some(()));
    let nats = nats.restart("max_payload: 16384");
    node.type_in(&rows(1..1000));
    assert!(node.wait().success());
    assert_eq!(
        (sandbox.reports(&front), sandbox.node(&front, 0)["losses"].take()),
        (1000, json!({}))
    );
    // Pages of history are cut to fit too.
    let question = format!("--target {target} --from 0 --lead 0.5");
    eventually(|| (sandbox.reports(&back) == 1000).then_some(()));
    assert_eq!(sandbox.history(&front, &question), sandbox.history(&back, &question));
    drop(nats);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_account_that_demands_a_limit_says_so() {
    let account = "accounts { A { jetstream { max_bytes_required: true, max_file: 10000000 }, users: [{ user: me, password: it }] } }\nno_auth_user: me";
    let (nats, sandbox) = (Nats::start(account), Sandbox::with(&walk(1)));
    let line = format!("center s.toml {}", nats.flags());
    for (flags, says) in [
        ("", "requires a stream config to have max bytes"),
        ("--journal-max-bytes 99000000", "insufficient storage"),
    ] {
        let refusal = sandbox.refusal(&format!("{line} {flags} --listen 127.0.0.1:0"));
        assert_says(&refusal, says);
        assert_says(&refusal, "--journal-max-bytes");
    }
    sandbox.feed(
        &sandbox.listen(&format!("{line} --journal-max-bytes 4000000")),
        "--sensor a",
        &lines(1, 3),
    );
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_streams_that_could_lose_or_refuse_messages_are_refused() {
    let (nats, sandbox) = (Nats::start(""), Sandbox::with(&walk(1)));
    let line = format!("center s.toml {}", nats.flags());
    drop(sandbox.listen(&line));
    let sound = configuration(&nats, LOG);
    for (setting, value) in [
        ("max_msg_size", json!(4096)),
        ("deny_purge", json!(true)),
        ("storage", json!("memory")),
        ("max_age", json!(600_000_000_000_u64)),
    ] {
        let mut changed = sound.clone();
        changed[setting] = value;
        nats.api(&format!("STREAM.DELETE.{LOG}"), &Value::Null);
        nats.api(&format!("STREAM.CREATE.{LOG}"), &changed);
        let mut center = sandbox.start(&format!("{line} --listen 127.0.0.1:0"));
        assert!(!center.ended().success());
        assert_says(&center.log(), &format!("`{setting}`"));
    }
}
