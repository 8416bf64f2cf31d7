//! `certs`: a folder of TLS files for each party.

mod authority;

use std::{net::IpAddr, path::PathBuf};

use clap::Args;
use millman_proto::transport::Role;
use rcgen::{DnType, ExtendedKeyUsagePurpose, KeyPair};

use self::authority::{
    AUTHORITY_DAYS, Authority, USUAL_DAYS, hosts_of, read, valid_for, write_secret,
};
use crate::{
    Outcome,
    arguments::ScenarioArgs,
    terminal::{say, write_file},
};

#[derive(Args)]
pub struct Certs {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// One subfolder per party goes here. Those that exist are kept
    #[arg(long, value_name = "FOLDER", default_value = "certs")]
    out: PathBuf,
    /// A name or address of the center's or the simulator's host, beside localhost and those that they have
    #[arg(long = "host", value_name = "NAME", value_parser = crate::arguments::host)]
    hosts: Vec<String>,
    /// How long the certificates are valid
    #[arg(long, default_value_t = USUAL_DAYS, value_parser = clap::value_parser!(i64).range(1..=AUTHORITY_DAYS))]
    days: i64,
    /// Give this party a new certificate, and a new key if its own is revoked. A party is a subfolder's name
    #[arg(long, value_name = "PARTY")]
    renew: Vec<String>,
    /// Shut this party's key out
    #[arg(long, value_name = "PARTY")]
    revoke: Vec<String>,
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

struct Party {
    /// The name of its folder.
    label: String,
    role: Role,
    serves: bool,
}

impl Certs {
    pub fn run(self) -> Outcome {
        let parties = self.parties()?;
        if let Some(label) =
            self.renew.iter().find(|label| parties.iter().all(|party| party.label != **label))
        {
            return Err(format!("there is no party `{label}` to renew: give the name of its folder, such as `center`").into());
        }
        let certificate = |label: &String| self.out.join(label).join("cert.pem");
        if let Some(missing) =
            self.revoke.iter().chain(&self.renew).map(certificate).find(|path| !path.exists())
        {
            return Err(format!(
                "there is no certificate {} to renew or revoke",
                missing.display()
            )
            .into());
        }
        let authority = Authority::open(&self.out)?;
        for label in &self.revoke {
            authority.revoke(&certificate(label))?;
            say!("revoked {}", self.out.join(label).display());
        }
        let revoked = authority.revoked()?;
        for party in &parties {
            self.provide(party, &authority)?;
            let path = self.out.join(&party.label).join("crl.pem");
            if let Some(list) = revoked
                .as_ref()
                .filter(|list| party.serves && read(&path).ok().as_ref() != Some(list))
            {
                write_file(&path, list)?;
                say!("wrote {}", path.display());
            }
        }
        say!(
            "Give each party only its own folder, as --tls FOLDER. Keep {} to yourself.",
            self.out.join("authority").display()
        );
        if !self.revoke.is_empty() {
            say!("A server shuts a key out once its own folder has the new crl.pem.");
        }
        Ok(())
    }

    fn parties(&self) -> Outcome<Vec<Party>> {
        // A server also holds the right to read, which its own health check needs.
        let fixed = [
            ("center", Role::Reader, true),
            ("simulator", Role::Reader, true),
            ("reader", Role::Reader, false),
            ("admin", Role::Admin, false),
        ];
        let mut parties = Vec::from(fixed.map(|(label, role, serves)| Party {
            label: label.into(),
            role,
            serves,
        }));
        for sensor in self.scenario.load()?.model.sensors() {
            parties.push(Party {
                label: node_label(&sensor.name),
                role: Role::Node(sensor.name.clone()),
                serves: false,
            });
        }
        Ok(parties)
    }

    /// Gives a party a certificate if it has none, lacks a host or is to be renewed. It keeps its key unless that
    /// has been revoked.
    fn provide(&self, party @ Party { label, .. }: &Party, authority: &Authority) -> Outcome {
        let folder = self.out.join(label);
        let (certificate, secret) = (folder.join("cert.pem"), folder.join("key.pem"));
        let is_renewed = self.renew.contains(label);
        let is_revoked = certificate.exists() && authority.has_revoked(&certificate)?;
        if is_revoked && !is_renewed {
            say!("left  {}, which is revoked until it is renewed", folder.display());
            return Ok(());
        }
        let known = certificate.exists().then(|| hosts_of(&certificate)).transpose()?;
        let hosts = self.hosts_for(party, known.clone().unwrap_or_default());
        if !is_renewed && known.as_ref() == Some(&hosts) {
            say!("kept  {}", folder.display());
            return Ok(());
        }
        let key = if known.is_some() && !is_revoked {
            KeyPair::from_pem(&read(&secret)?)?
        } else {
            let key = KeyPair::generate()?;
            write_secret(&secret, &key)?;
            #[cfg(unix)]
            std::os::unix::fs::chown(&secret, self.owner, None)?;
            key
        };
        let name = if let Role::Node(sensor) = &party.role { sensor } else { label };
        let mut params = valid_for(self.days, name, hosts)?;
        params.distinguished_name.push(DnType::OrganizationalUnitName, party.role.unit());
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params
            .extended_key_usages
            .extend(party.serves.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        write_file(&folder.join("ca.pem"), &authority.certificate)?;
        write_file(&certificate, params.signed_by(&key, &authority.issuer)?.pem())?;
        say!("wrote {}", folder.display());
        Ok(())
    }

    /// The hosts that a party's certificate has, and then those that it lacks.
    fn hosts_for(&self, party: &Party, mut hosts: Vec<String>) -> Vec<String> {
        let usual = ["localhost", "127.0.0.1", "::1", &party.label].map(String::from);
        for host in usual.iter().chain(&self.hosts).filter(|_| party.serves) {
            let host = host.parse::<IpAddr>().map_or(host.clone(), |address| address.to_string());
            if !hosts.contains(&host) {
                hosts.push(host);
            }
        }
        hosts
    }
}
