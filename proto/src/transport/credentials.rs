//! TLS files, which are read again whenever they change.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
};

use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        self, ClientConfig, RootCertStore, ServerConfig,
        crypto::{CryptoProvider, ring},
        pki_types::{
            CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime, pem::PemObject,
        },
        server::{WebPkiClientVerifier, danger::ClientCertVerifier},
    },
};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::TransportError;

/// One party's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    /// The files as they were last read, and the last that were usable.
    state: Mutex<(Result<Files, String>, Configurations)>,
    /// Rises whenever other files come into use.
    generation: AtomicU64,
}

#[derive(PartialEq)]
struct Files {
    authority: Vec<u8>,
    certificate: Vec<u8>,
    key: Vec<u8>,
    /// The authority's list of revoked certificates, if there is one.
    revoked: Option<Vec<u8>>,
}

struct Configurations {
    client: ClientTlsConfig,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Credentials {
    /// Reads `ca.pem`, `cert.pem`, `key.pem` and any `crl.pem` from a folder.
    pub fn load(folder: &Path) -> Result<Self, TransportError> {
        let files = Files::read(folder)?;
        let configurations = files.parse().map_err(|error| unusable(folder, &*error))?;
        let state = Mutex::new((Ok(files), configurations));
        Ok(Self(Arc::new(Shared { folder: folder.into(), state, generation: AtomicU64::new(0) })))
    }

    /// Takes up the folder's files if they have changed. Unusable ones may only be half written, so the
    /// earlier ones stay in use.
    pub(super) fn refresh(&self) {
        drop(self.refreshed());
    }

    fn refreshed(&self) -> MutexGuard<'_, (Result<Files, String>, Configurations)> {
        let Shared { folder, state, generation } = &*self.0;
        let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
        let files = Files::read(folder).map_err(|error| error.0);
        if files != state.0 {
            let parse = |files: &Files| files.parse().map_err(|error| unusable(folder, &*error).0);
            match files.as_ref().map_err(String::clone).and_then(parse) {
                Ok(configurations) => {
                    state.1 = configurations;
                    generation.fetch_add(1, Ordering::Release);
                    tracing::info!("the new TLS files in {} are in use", folder.display());
                }
                Err(error) => {
                    tracing::warn!("{error}; the earlier ones stay in use")
                }
            }
            state.0 = files;
        }
        state
    }

    pub(super) fn generation(&self) -> u64 {
        self.0.generation.load(Ordering::Acquire)
    }

    /// Whether a client with this chain of certificates would be let in now.
    pub(super) fn verify(&self, chain: &[CertificateDer]) -> Result<(), rustls::Error> {
        let verifier =
            self.0.state.lock().unwrap_or_else(PoisonError::into_inner).1.verifier.clone();
        let (own, rest) = chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        verifier.verify_client_cert(own, rest, UnixTime::now()).map(drop)
    }

    pub(super) fn client(&self) -> ClientTlsConfig {
        self.refreshed().1.client.clone()
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.refreshed().1.acceptor.clone()
    }

    /// For a stream that is not gRPC.
    pub fn connector(&self) -> TlsConnector {
        self.refreshed().1.connector.clone()
    }
}

#[allow(
    deprecated,
    reason = "the provider that is recommended instead needs more than a C compiler"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn unusable(folder: &Path, error: &dyn std::error::Error) -> TransportError {
    TransportError(format!("the TLS files in {} are unusable: {error}", folder.display()))
}

impl Files {
    fn read(folder: &Path) -> Result<Self, TransportError> {
        let read = |name| std::fs::read(folder.join(name));
        let fail = |name, error| {
            TransportError(format!("cannot read {}: {error}", folder.join(name).display()))
        };
        let required = |name| read(name).map_err(|error| fail(name, error));
        Ok(Self {
            authority: required("ca.pem")?,
            certificate: required("cert.pem")?,
            key: required("key.pem")?,
            revoked: match read("crl.pem") {
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                list => Some(list.map_err(|error| fail("crl.pem", error))?),
            },
        })
    }

    fn parse(&self) -> Result<Configurations, Box<dyn std::error::Error>> {
        let Self { authority, certificate, key, revoked } = self;
        let lists =
            revoked.iter().flat_map(|pem| CertificateRevocationListDer::pem_slice_iter(pem));
        let lists: Vec<_> = lists.collect::<Result<_, _>>()?;
        if revoked.is_some() && lists.is_empty() {
            return Err("crl.pem holds no list".into());
        }
        let mut roots = RootCertStore::empty();
        for root in CertificateDer::pem_slice_iter(authority) {
            roots.add(root?)?;
        }
        let chain: Vec<_> =
            CertificateDer::pem_slice_iter(certificate).collect::<Result<_, _>>()?;
        let secret = PrivateKeyDer::from_pem_slice(key)?;
        let provider = crypto_provider();
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone())
                .with_crls(lists)
                .only_check_end_entity_revocation()
                .allow_unknown_revocation_status()
                .build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), secret.clone_key())?;
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let raw = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, secret)?;
        let client = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(authority))
            .identity(Identity::from_pem(certificate, key));
        Ok(Configurations {
            client,
            acceptor: Arc::new(server).into(),
            connector: Arc::new(raw).into(),
            verifier,
        })
    }
}
