//! Whom to trust for a server that is not ours.

use tokio_rustls::rustls::{RootCertStore, pki_types::CertificateDer};

/// The host's authorities, or Mozilla's if it has none, as a bare container does not.
pub fn public_roots() -> RootCertStore {
    or_mozillas(rustls_native_certs::load_native_certs().certs)
}

fn or_mozillas(native: Vec<CertificateDer>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(native).0 == 0 {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    roots
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_without_authorities_still_knows_the_public_ones() {
        let roots = or_mozillas(Vec::new()).roots;
        let is_lets_encrypt =
            |subject: &[u8]| subject.windows(12).any(|part| part == b"ISRG Root X1");
        assert!(roots.iter().any(|root| is_lets_encrypt(&root.subject)));
    }
}
