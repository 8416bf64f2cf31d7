//! Who may do what. A certificate's organisational unit is its role, and its common name is the
//! sensor that a node may speak for.

use tonic::{Request, Status};
use x509_parser::{certificate::X509Certificate, prelude::FromDer};

use super::connection_limit;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Node(String),
    Reader,
    Admin,
}

#[derive(Clone, Copy, Debug)]
pub enum Right<'a> {
    /// To report as some sensor, which is not named yet.
    ReportAny,
    /// To report as this sensor, and to have its readings from the simulator.
    Report(&'a str),
    Read,
    Administer,
}

/// The other end of a connection. Every request carries it as an extension.
#[derive(Clone, Debug)]
pub enum Peer {
    /// Without TLS anyone who can connect has every right.
    Plain,
    /// `None` for a certificate that names no role.
    Certified(Option<Role>),
    /// Accepted only to be told that there are too many connections.
    Surplus,
}

impl Role {
    pub fn unit(&self) -> &'static str {
        match self {
            Self::Node(_) => "node",
            Self::Reader => "reader",
            Self::Admin => "admin",
        }
    }

    pub(super) fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(certificate).ok()?;
        let unit = certificate.subject().iter_organizational_unit().next()?.as_str().ok()?;
        let name =
            certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
        [Self::Node(name.unwrap_or_default().to_owned()), Self::Reader, Self::Admin]
            .into_iter()
            .find(|role| role.unit() == unit)
    }
}

impl Peer {
    /// The peer of a gRPC call, if it has this right.
    pub fn authorize<T>(request: &Request<T>, right: Right) -> Result<Self, Status> {
        // The port also speaks HTTP/1.1, so any web page could post to a center on loopback.
        if request.metadata().contains_key("origin") {
            return Err(Status::permission_denied("web pages may not call the gRPC services"));
        }
        let peer = request.extensions().get::<Self>().cloned().unwrap_or(Self::Certified(None));
        peer.require(right).map(|()| peer)
    }

    pub fn require(&self, right: Right) -> Result<(), Status> {
        let role = match self {
            Self::Plain => return Ok(()),
            Self::Surplus => {
                return Err(Status::resource_exhausted(format!(
                    "past the limit of {} connections",
                    connection_limit()
                )));
            }
            Self::Certified(None) => {
                return Err(Status::unauthenticated("the certificate names no role"));
            }
            Self::Certified(Some(role)) => role,
        };
        let action = match (role, right) {
            (Role::Node(own), Right::Report(sensor)) if own == sensor => return Ok(()),
            (Role::Node(_), Right::ReportAny)
            | (Role::Reader | Role::Admin, Right::Read)
            | (Role::Admin, Right::Administer) => {
                return Ok(());
            }
            (_, Right::Report(sensor)) => format!("speak for sensor `{sensor:.80}`"),
            (_, Right::ReportAny) => "report".into(),
            (_, Right::Read) => "read".into(),
            (_, Right::Administer) => "administer".into(),
        };
        let holder = if let Role::Node(sensor) = role {
            format!("node `{sensor}`")
        } else {
            format!("role {}", role.unit())
        };
        Err(Status::permission_denied(format!(
            "the certificate of {holder} gives no right to {action}"
        )))
    }
}
