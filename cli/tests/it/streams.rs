//! Nodes that read junk on standard input or from a port, and names that come in two spellings.

use std::{io::Write, net::TcpListener};

use crate::support::*;

#[test]
fn junk_before_and_among_the_readings_is_skipped_and_counted() {
    for (junk, rows) in [
        ("Booting sensor\n", "1,0.5\n2,0.6\n"),
        ("v2 115200 8 1\n", "1,0.5\n2,0.6\n"),
        (".25\n", "1,0.5\n2,0.6\n"),
        ("7,3,0,0\n", "time,x\n1,0.5\n2,0.6\n"),
        ("hello,world\n", "1,0.5\n2,0.6\n"),
        ("ready\n", "{\"time\":1,\"x\":0.5}\n{\"time\":2,\"x\":0.6}\n"),
    ] {
        let sandbox = Sandbox::with(&(walk(1) + "columns = ['x']\n"));
        let center = sandbox.listen("center s.toml");
        let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
        node.type_in(&format!("{junk}{rows}oops\n"));
        assert!(node.wait().success(), "{junk}{}", node.log());
        assert_says(&node.log(), "skipped a reading: line 1:");
        let status = sandbox.node(&center, 0);
        assert_eq!(
            (sandbox.reports(&center), status["losses"]["skipped"].as_u64()),
            (2, Some(2)),
            "{junk}{status}"
        );
    }
}

#[test]
fn a_node_that_skips_every_reading_does_not_end_well() {
    for lines in ["-5,1\n-4,2\n", "1,\n2,nan\n", "junk\nmore\n"] {
        let sandbox = Sandbox::with(&walk(1));
        let center = sandbox.listen("center s.toml");
        let mut node = sandbox.start(&format!("node s.toml --sensor a --stdin {}", center.flag()));
        node.type_in(&format!("time,x\n{lines}"));
        assert!(!node.wait().success(), "{lines}");
        assert_says(&node.log(), "every reading was skipped");
    }
}

#[test]
fn two_unicode_forms_of_a_name_are_one_target_in_logs_and_in_queries() {
    let sandbox = Sandbox::with(&crowd(1, 1));
    let center = sandbox.listen("center s.toml");
    sandbox.feed(&center, "--sensor a", "1,Ren\u{e9},0,0\n2,Rene\u{301},1,1\n");
    for name in ["Ren\u{e9}", "Rene\u{301}"] {
        let answer =
            sandbox.json(&format!("query {} --target {name} --at 2", center.flag())).remove(0);
        assert_eq!(answer["target"], "Ren\u{e9}");
    }
}

#[test]
fn a_node_reads_a_tcp_port_across_a_break_in_mid_line() {
    let (sandbox, port) = (Sandbox::with(&walk(1)), TcpListener::bind("127.0.0.1:0").unwrap());
    let center = sandbox.listen("center s.toml");
    let _node = sandbox.start(&format!(
        "node s.toml --sensor a --tcp {} {}",
        port.local_addr().unwrap(),
        center.flag()
    ));
    for lines in ["x,time\r\n0.5,1\r\n0.5,2\r\n0.5,9", "0.5,3\r\n0.5,4\r\n"] {
        port.accept().unwrap().0.write_all(lines.as_bytes()).unwrap();
    }
    eventually(|| (sandbox.node(&center, 0)["last_report"] == "4.0").then_some(()));
    assert_eq!(sandbox.reports(&center), 3);
    assert_says(
        &sandbox.refusal("node s.toml --sensor a --mqtt mqtt://127.0.0.1:1"),
        "needs a `topic`",
    );
}
