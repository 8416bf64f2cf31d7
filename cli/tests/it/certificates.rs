//! Changing the certificates of a system that is running.

use std::{io::Write, net::TcpStream};

use x509_parser::pem::parse_x509_pem;

use crate::support::*;

fn secured() -> (Sandbox, Running) {
    let sandbox = Sandbox::with(&walk(1));
    sandbox.ok("certs s.toml");
    let center = sandbox.listen("center s.toml --tls certs/center");
    (sandbox, center)
}

#[test]
#[cfg(target_os = "linux")]
fn a_host_is_added_to_a_running_center() {
    let sandbox = Sandbox::with(&walk(1));
    sandbox.ok("certs s.toml --host first.example");
    let center = sandbox.start("center s.toml --tls certs/center --listen 127.0.0.2:0").listening();
    let check = format!("health --tls certs/reader {}", center.flag());
    assert_says(&sandbox.refusal(&check), "127.0.0.2");
    let reader = sandbox.read("certs/reader/cert.pem");
    sandbox.ok("certs s.toml --host 127.0.0.2");
    sandbox.ok(&check);
    assert_eq!(sandbox.read("certs/reader/cert.pem"), reader);
    let pem = parse_x509_pem(sandbox.read("certs/center/cert.pem").as_bytes()).unwrap().1;
    assert!(pem.contents.windows(13).any(|part| part == b"first.example"));
    assert!(!sandbox.ok("certs s.toml --host 127.0.0.2").err.contains("wrote"));
}

#[test]
fn certificates_last_no_longer_than_apple_accepts() {
    let sandbox = Sandbox::with(&walk(1));
    sandbox.ok("certs s.toml");
    let text = sandbox.read("certs/center/cert.pem");
    let pem = parse_x509_pem(text.as_bytes()).unwrap().1;
    let validity = pem.parse_x509().unwrap().validity.clone();
    assert_eq!(validity.not_after.timestamp() - validity.not_before.timestamp() + 1, 825 * 86_400);
}

#[test]
fn one_key_is_shut_out_and_replaced_with_no_restart() {
    let (sandbox, center) = secured();
    let mut node = sandbox
        .start(&format!("node s.toml --sensor a --stdin --tls certs/node-a {}", center.flag()));
    let mut watch = sandbox.start(&format!("watch --json --tls certs/reader {}", center.flag()));
    let taken = |count: u64| {
        eventually(|| {
            (sandbox.json(&format!("nodes --tls certs/admin {}", center.flag()))[0][0]["reports"]
                == count)
                .then_some(())
        })
    };
    node.type_in(&lines(1, 3));
    taken(3);
    watch.line_with("mean");

    // The new certificate is of the same key, so revoking it covers the one that the watcher has too.
    sandbox.ok("certs s.toml --renew reader");
    sandbox.ok("certs s.toml --revoke reader");
    assert!(!watch.ended().success());
    sandbox.refusal(&format!("query --tls certs/reader {}", center.flag()));
    assert!(!node.log().contains("trying again"));

    sandbox.ok("certs s.toml --revoke node-a");
    node.await_log("trying again");
    node.type_in(&lines(4, 6));
    taken(3);
    sandbox.ok("certs s.toml --renew node-a");
    taken(6);
    sandbox.refusal(&format!("query --tls certs/reader {}", center.flag()));

    sandbox.write("certs/center/crl.pem", "half written");
    center.await_log("the earlier ones stay in use");
    sandbox.refusal(&format!("query --tls certs/reader {}", center.flag()));
    assert_says(&sandbox.refusal("certs s.toml --renew nobody"), "no party `nobody`");
    assert_says(&sandbox.refusal("certs s.toml --revoke nobody"), "no certificate");
}

#[test]
fn a_tunnel_answers_only_to_its_own_names() {
    let (sandbox, center) = secured();
    for flags in ["", "--insecure --host viewer"] {
        let tunnel =
            sandbox.listen(&format!("tunnel --tls certs/reader {flags} {}", center.flag()));
        let status = |host: &str| {
            let mut stream = TcpStream::connect(&tunnel.address).unwrap();
            write!(stream, "GET /metrics HTTP/1.1\r\nConnection: close\r\n").unwrap();
            write!(stream, "hOsT: {host}\r\n\r\n").unwrap();
            std::io::read_to_string(stream).unwrap()[9..12].to_owned()
        };
        let viewer = if flags.is_empty() { "403" } else { "200" };
        assert_eq!(
            ["localhost:7480", "[::1]", "other.example", "localhost.other.example", "viewer:1"]
                .map(status),
            ["200", "200", "403", "403", viewer]
        );
        sandbox.ok(&format!("health {}", tunnel.flag()));
    }
}
