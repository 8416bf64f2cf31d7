use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::WebPkiClientVerifier,
    },
};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::TransportError;

/// One party's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub struct Credentials {
    client: ClientTlsConfig,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Credentials {
    /// Reads `ca.pem`, `cert.pem` and `key.pem` from a folder.
    pub fn load(folder: &Path) -> Result<Self, TransportError> {
        let read = |name| {
            let path = folder.join(name);
            std::fs::read(&path)
                .map_err(|error| TransportError(format!("cannot read {}: {error}", path.display())))
        };
        Self::from_pem(&read("ca.pem")?, &read("cert.pem")?, &read("key.pem")?).map_err(|error| {
            TransportError(format!("the TLS files in {} are unusable: {error}", folder.display()))
        })
    }

    fn from_pem(
        authority: &[u8],
        certificate: &[u8],
        key: &[u8],
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let mut roots = RootCertStore::empty();
        for root in CertificateDer::pem_slice_iter(authority) {
            roots.add(root?)?;
        }
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(certificate).collect::<Result<_, _>>()?;
        let secret = PrivateKeyDer::from_pem_slice(key)?;
        #[allow(
            deprecated,
            reason = "the provider that is recommended instead needs more than a C compiler"
        )]
        let provider = Arc::new(ring::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone())
                .build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), secret.clone_key())?;
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let raw = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, secret)?;
        let client = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(authority))
            .identity(Identity::from_pem(certificate, key));
        Ok(Self { client, acceptor: Arc::new(server).into(), connector: Arc::new(raw).into() })
    }

    pub(super) fn client(&self) -> ClientTlsConfig {
        self.client.clone()
    }

    pub(super) fn acceptor(&self) -> &TlsAcceptor {
        &self.acceptor
    }

    /// For a stream that is not gRPC.
    pub fn connector(&self) -> &TlsConnector {
        &self.connector
    }
}
