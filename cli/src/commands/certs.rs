use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use clap::Args;
use millman_proto::transport::Role;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

use crate::{
    Outcome,
    arguments::ScenarioArgs,
    terminal::{say, write_file},
};

const AUTHORITY_DAYS: i64 = 20 * 365;

#[derive(Args)]
pub struct Certs {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// One subfolder per party goes here. Those that exist are kept, so delete one to renew it
    #[arg(long, value_name = "FOLDER", default_value = "certs")]
    out: PathBuf,
    /// A name or address of the center's or the simulator's host, beside localhost
    #[arg(long = "host", value_name = "NAME")]
    hosts: Vec<String>,
    /// How long the certificates are valid
    #[arg(long, default_value_t = 825, value_parser = clap::value_parser!(i64).range(1..=AUTHORITY_DAYS))]
    days: i64,
    /// Give the parties' keys to this user, on Unix
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
}

/// A sensor's name as part of the name of a folder or a container. Where that loses anything, a
/// digest keeps it apart from other names.
pub fn node_label(sensor: &str) -> String {
    let plain: String = sensor
        .chars()
        .filter(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-'))
        .take(40)
        .collect();
    let digest =
        sensor.bytes().fold(0_u32, |sum, byte| sum.wrapping_mul(16_777_619) ^ u32::from(byte));
    if plain == sensor && !plain.ends_with('-') {
        format!("node-{plain}")
    } else {
        format!("node-{plain}{digest:08x}")
    }
}

impl Certs {
    pub fn run(self) -> Outcome {
        let scenario = self.scenario.load()?;
        let (issuer, authority) = self.authority()?;
        let nodes = scenario
            .model
            .sensors()
            .iter()
            .map(|sensor| (node_label(&sensor.name), Role::Node(sensor.name.clone()), false));
        // A server also holds the right to read, which its own health check needs.
        let others = [
            ("center", Role::Reader, true),
            ("simulator", Role::Reader, true),
            ("reader", Role::Reader, false),
            ("admin", Role::Admin, false),
        ];
        for (label, role, serves) in others
            .map(|(label, role, serves)| (label.to_owned(), role, serves))
            .into_iter()
            .chain(nodes)
        {
            let folder = self.out.join(&label);
            if folder.join("cert.pem").exists() {
                say!("kept  {}", folder.display());
                continue;
            }
            let key = KeyPair::generate()?;
            let certificate = self.party(&label, &role, serves)?.signed_by(&key, &issuer)?;
            write_file(&folder.join("ca.pem"), &authority)?;
            write_secret(&folder.join("key.pem"), &key)?;
            #[cfg(unix)]
            std::os::unix::fs::chown(folder.join("key.pem"), self.owner, None)?;
            write_file(&folder.join("cert.pem"), certificate.pem())?;
            say!("wrote {}", folder.display());
        }
        say!(
            "Give each party only its own folder, as --tls FOLDER. Keep {} to yourself.",
            self.out.join("authority").display()
        );
        Ok(())
    }

    /// The authority that is there, or a new one, and its certificate.
    fn authority(&self) -> Outcome<(Issuer<'static, KeyPair>, String)> {
        let (certificate, secret) =
            (self.out.join("authority/ca.pem"), self.out.join("authority/key.pem"));
        let mut params = valid_for(AUTHORITY_DAYS, "Millman authority", Vec::new())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        if !certificate.exists() {
            if self.out.join("center/cert.pem").exists() {
                return Err(format!("{} has certificates but not their authority: put it back, or use another folder", self.out.display()).into());
            }
            let key = KeyPair::generate()?;
            write_secret(&secret, &key)?;
            write_file(&certificate, params.self_signed(&key)?.pem())?;
        }
        let read = |path: &Path| {
            fs::read_to_string(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))
        };
        Ok((Issuer::new(params, KeyPair::from_pem(&read(&secret)?)?), read(&certificate)?))
    }

    fn party(&self, label: &str, role: &Role, serves: bool) -> Outcome<CertificateParams> {
        let hosts = ["localhost", "127.0.0.1", "::1", label]
            .map(String::from)
            .into_iter()
            .chain(self.hosts.clone());
        let name = if let Role::Node(sensor) = role { sensor } else { label };
        let mut params = valid_for(self.days, name, hosts.filter(|_| serves).collect())?;
        params.distinguished_name.push(DnType::OrganizationalUnitName, role.unit());
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.extended_key_usages.extend(serves.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        Ok(params)
    }
}

fn valid_for(days: i64, name: &str, hosts: Vec<String>) -> Outcome<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(hosts)?, OffsetDateTime::now_utc());
    // A day's grace for hosts whose clocks are behind.
    (params.not_before, params.not_after) = (now - Duration::days(1), now + Duration::days(days));
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

fn write_secret(path: &Path, key: &KeyPair) -> Outcome {
    let mut options = fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let file = path
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| options.write(true).create(true).truncate(true).open(path));
    let written = file.and_then(|mut file| file.write_all(key.serialize_pem().as_bytes()));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}
