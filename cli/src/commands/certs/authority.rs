//! A private certificate authority in a folder: its key, its certificate and its list of revoked certificates.

use std::{
    fs,
    io::Write,
    net::IpAddr,
    path::{Path, PathBuf},
};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SerialNumber,
};
use time::{Duration, OffsetDateTime};
use x509_parser::{
    extensions::GeneralName,
    pem::{Pem, parse_x509_pem},
};

use crate::{Outcome, terminal::write_file};

pub const AUTHORITY_DAYS: i64 = 20 * 365;
/// Apple's systems refuse a server's certificate that is valid for longer, from its first second to its last.
pub const USUAL_DAYS: i64 = 825;

pub struct Authority {
    pub issuer: Issuer<'static, KeyPair>,
    /// In PEM.
    pub certificate: String,
    list: PathBuf,
}

impl Authority {
    /// The one that is in a folder of certificates, or a new one.
    pub fn open(folder: &Path) -> Outcome<Self> {
        let [certificate, secret, list] =
            ["ca", "key", "crl"].map(|name| folder.join(format!("authority/{name}.pem")));
        let mut params = valid_for(AUTHORITY_DAYS, "Millman authority", Vec::new())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        if !certificate.exists() {
            if folder.join("center/cert.pem").exists() {
                return Err(format!("{} has certificates but not their authority: put it back, or use another folder", folder.display()).into());
            }
            let key = KeyPair::generate()?;
            write_secret(&secret, &key)?;
            write_file(&certificate, params.self_signed(&key)?.pem())?;
        }
        Ok(Self {
            issuer: Issuer::new(params, KeyPair::from_pem(&read(&secret)?)?),
            certificate: read(&certificate)?,
            list,
        })
    }

    /// The list of revoked certificates in PEM, if there is one.
    pub fn revoked(&self) -> Outcome<Option<String>> {
        self.list.exists().then(|| read(&self.list)).transpose()
    }

    pub fn has_revoked(&self, certificate: &Path) -> Outcome<bool> {
        let serial = serial_of(certificate)?;
        Ok(self.entries()?.iter().any(|entry| entry.serial_number == serial))
    }

    fn entries(&self) -> Outcome<Vec<RevokedCertParams>> {
        let Some(pem) = self.list.exists().then(|| read_pem(&self.list)).transpose()? else {
            return Ok(Vec::new());
        };
        let (_, list) = x509_parser::parse_x509_crl(&pem.contents)?;
        let entries = list.iter_revoked_certificates();
        Ok(entries
            .map(|old| {
                entry(SerialNumber::from_slice(old.raw_serial()), old.revocation_date.to_datetime())
            })
            .collect())
    }

    /// Adds the certificate in a file to that list. A serial number follows from the key, so this also covers the
    /// key's earlier certificates.
    pub fn revoke(&self, certificate: &Path) -> Outcome {
        let (now, mut revoked_certs) = (OffsetDateTime::now_utc(), self.entries()?);
        revoked_certs.push(entry(serial_of(certificate)?, now));
        let list = CertificateRevocationListParams {
            this_update: now - Duration::days(1),
            next_update: now + Duration::days(AUTHORITY_DAYS),
            crl_number: (revoked_certs.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        write_file(&self.list, list.signed_by(&self.issuer)?.pem()?)
    }
}

fn entry(serial_number: SerialNumber, revocation_time: OffsetDateTime) -> RevokedCertParams {
    RevokedCertParams { serial_number, revocation_time, reason_code: None, invalidity_date: None }
}

fn serial_of(certificate: &Path) -> Outcome<SerialNumber> {
    Ok(SerialNumber::from_slice(read_pem(certificate)?.parse_x509()?.raw_serial()))
}

/// The names and addresses that the certificate in a file is for.
pub fn hosts_of(certificate: &Path) -> Outcome<Vec<String>> {
    let pem = read_pem(certificate)?;
    let certificate = pem.parse_x509()?;
    let host = |name: &GeneralName| match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => {
            let address = <[u8; 4]>::try_from(bytes)
                .map(IpAddr::from)
                .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.ok()?.to_string())
        }
        _ => None,
    };
    let names = certificate.subject_alternative_name()?;
    Ok(names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect())
}

pub fn valid_for(days: i64, name: &str, hosts: Vec<String>) -> Outcome<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(hosts)?, OffsetDateTime::now_utc());
    // A day's grace for hosts whose clocks are behind.
    (params.not_before, params.not_after) = (now - Duration::days(1), now + Duration::days(days));
    if days <= USUAL_DAYS {
        params.not_after =
            params.not_after.min(params.not_before + Duration::days(USUAL_DAYS) - Duration::SECOND);
    }
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

pub fn read(path: &Path) -> Outcome<String> {
    Ok(fs::read_to_string(path)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?)
}

fn read_pem(path: &Path) -> Outcome<Pem> {
    let parsed = parse_x509_pem(read(path)?.as_bytes()).map(|(_, pem)| pem);
    Ok(parsed.map_err(|_| format!("{} is not in PEM", path.display()))?)
}

pub fn write_secret(path: &Path, key: &KeyPair) -> Outcome {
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
