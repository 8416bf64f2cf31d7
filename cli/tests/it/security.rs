//! TLS and rights.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use rcgen::{CertificateParams, DistinguishedName, DnType, Issuer, KeyPair, date_time_ymd};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::support::*;

fn guarded() -> (Sandbox, Running) {
    let sandbox = Sandbox::with(&walk(2));
    sandbox.ok("certs s.toml");
    let center = sandbox.listen("center s.toml --tls certs/center");
    (sandbox, center)
}

/// Makes a folder with an admin's certificate, which ends in this year, from the sandbox's authority.
fn issue(sandbox: &Sandbox, folder: &str, last_year: i32) {
    let named = |name| {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    let issuer = Issuer::new(
        named("Millman authority"),
        KeyPair::from_pem(&sandbox.read("certs/authority/key.pem")).unwrap(),
    );
    let (mut params, key) = (named("someone"), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::OrganizationalUnitName, "admin");
    params.not_after = date_time_ymd(last_year, 1, 1);
    fs::create_dir(sandbox.path(folder)).unwrap();
    let files = [
        ("ca", sandbox.read("certs/authority/ca.pem")),
        ("cert", params.signed_by(&key, &issuer).unwrap().pem()),
        ("key", key.serialize_pem()),
    ];
    files.iter().for_each(|(name, text)| sandbox.write(&format!("{folder}/{name}.pem"), text));
}

#[test]
fn no_certificate_another_authoritys_and_an_expired_one_are_refused() {
    let (sandbox, center) = guarded();
    let query = |tls: &str| format!("query {} {tls}", center.flag());
    issue(&sandbox, "valid", 2999);
    sandbox.ok(&query("--tls valid"));

    issue(&sandbox, "expired", 2001);
    sandbox.refusal(&query("--tls expired"));
    center.await_log("certificate expired");

    // The stranger trusts our center, so it is the center that must say no.
    sandbox.ok("certs s.toml --out other");
    sandbox.write("other/admin/ca.pem", sandbox.read("certs/authority/ca.pem"));
    sandbox.refusal(&query("--tls other/admin"));
    center.await_log("BadSignature");

    sandbox.refusal(&query(""));
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(sandbox.read("certs/authority/ca.pem")));
    let endpoint = Endpoint::from_shared(format!("https://{}", center.address))
        .unwrap()
        .tls_config(tls)
        .unwrap();
    let anonymous = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut client = millman_proto::v1::fusion_service_client::FusionServiceClient::new(
            endpoint.connect().await.ok()?,
        );
        client.get_estimate(millman_proto::v1::GetEstimateRequest::default()).await.ok()
    });
    assert!(anonymous.is_none());
    center.await_log("no certificates");
}

#[test]
fn each_certificate_has_only_its_own_rights() {
    let (sandbox, center) = guarded();
    sandbox.write("a.csv", "1,1\n");
    let deeds = [
        "node s.toml --sensor a --log a.csv --speed 100",
        "query",
        "watch --count 1",
        "nodes",
        "isolate b",
        "readmit b",
    ];
    for (party, allowed) in [("node-b", 0..0), ("reader", 1..4), ("admin", 1..6), ("node-a", 0..1)]
    {
        for (index, deed) in deeds.iter().enumerate() {
            let printed = sandbox.run(&format!("{deed} {} --tls certs/{party}", center.flag()));
            assert_eq!(
                (printed.code == Some(0), printed.err.contains("gives no right")),
                (allowed.contains(&index), !allowed.contains(&index)),
                "{party}, {deed}: {}",
                printed.err
            );
        }
    }
}

#[test]
fn the_simulator_gives_a_node_only_its_own_readings() {
    let (sandbox, center) = guarded();
    let simulator = sandbox.listen("simulate s.toml --duration 1 --speed 10 --tls certs/simulator");
    let node = |center: &str, party| {
        sandbox.run(&format!(
            "node s.toml --sensor a --driver {} --center {center} --tls certs/{party}",
            simulator.address
        ))
    };
    // A center that never answers leaves the refusal to the simulator.
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    assert_says(
        &node(&mute.local_addr().unwrap().to_string(), "node-b").err,
        &format!(
            "the driver at {} says: the certificate of node `b` gives no right",
            simulator.address
        ),
    );
    assert_eq!(node(&center.address, "node-a").code, Some(0));
}

fn http(address: &str, head: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), Vec::new());
    write!(stream, "{head}\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_end(&mut response).ok();
    String::from_utf8_lossy(&response).into()
}

#[test]
fn the_dashboard_and_the_metrics_need_the_right_to_read() {
    let (sandbox, center) = guarded();
    let [reader, node] = ["reader", "node-a"]
        .map(|party| sandbox.listen(&format!("tunnel {} --tls certs/{party}", center.flag())));
    for path in ["/", "/metrics", "/dashboard.js"] {
        let get = format!("GET {path} HTTP/1.1\r\nHost: localhost");
        assert!(
            http(&reader.address, &get).starts_with("HTTP/1.1 200")
                && !http(&center.address, &get).contains("200 OK")
        );
        assert!(http(&node.address, &get).starts_with("HTTP/1.1 403"));
    }
    assert!(
        http(&node.address, "GET /events HTTP/1.1\r\nHost: localhost").starts_with("HTTP/1.1 403")
    );
}

#[test]
fn another_site_cannot_use_a_center_on_loopback_through_a_browser() {
    let sandbox = Sandbox::with(&walk(2));
    let center = sandbox.listen("center s.toml");
    assert!(
        http(&center.address, "GET /metrics HTTP/1.1\r\nHost: elsewhere.example")
            .starts_with("HTTP/1.1 403")
    );
    let post = "POST /millman.v1.AdminService/Isolate HTTP/1.1\r\nHost: localhost\r\nOrigin: http://elsewhere.example\r\nContent-Length: 8\r\nConnection: close\r\n\r\n\0\0\0\0\x03\n\x01b";
    assert_says(&http(&center.address, post), "grpc-status: 7");
}
