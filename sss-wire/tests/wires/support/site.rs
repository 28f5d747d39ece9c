//! A host's configuration, secret and certificates, and servers that run on them.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};
use sss_wire::server::{Handler, Listener, Server};
use sss_wire::wire::{Connection, Wires};
use sss_wire::{Client, Config, Error, Location, Request};
use tempfile::TempDir;

use super::munge::{Munged, own_uid};
use super::outside::Outside;
use super::{DEADLINE, Raw};

pub(crate) const SECRET: &str = "foo";

/// A wire, or a dialect of one. The variant's name in lower case is the wire's name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Case {
    Basic,
    Memfrob,
    Challenge,
    Http,
    Sssrmap,
    /// `sssrmap` in its chunked dialect.
    Chunked,
    Ssl,
    Munge,
    /// The wire of `outside.rs`, which is not built in.
    Outside,
}

impl Case {
    pub(crate) fn authenticates(self) -> bool {
        [Self::Challenge, Self::Ssl, Self::Munge, Self::Outside].contains(&self)
    }

    /// Whether anything is exchanged before the first request.
    pub(crate) fn has_handshake(self) -> bool {
        [Self::Challenge, Self::Ssl, Self::Munge, Self::Outside].contains(&self)
    }

    pub(crate) fn wire(self) -> String {
        match self {
            Self::Chunked => "sssrmap".into(),
            other => format!("{other:?}").to_lowercase(),
        }
    }
}

pub(crate) fn location(component: &str, wire: &str, port: u16) -> Location {
    Location::new(component, "127.0.0.1", port, wire).unwrap()
}

/// A certificate authority.
pub(crate) struct Authority {
    pub(crate) pem: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        Self {
            pem: parameters.self_signed(&key).unwrap().pem(),
            issuer: Issuer::new(parameters, key),
        }
    }
}

/// One host's files in a temporary folder, from which clients and servers on `case` are made.
pub(crate) struct Site {
    pub(crate) case: Case,
    pub(crate) authority: Authority,
    munged: Option<Munged>,
    folder: TempDir,
}

impl Site {
    pub(crate) fn new(case: Case) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // Other users need munged's socket.
        std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let site = Self {
            case,
            authority: Authority::new("cluster"),
            munged: (case == Case::Munge).then(|| Munged::start(folder.path())),
            folder,
        };
        site.write("sss.key", &format!("{SECRET}\n"));
        site.write("ca.pem", &site.authority.pem);
        site.certify(&site.authority, "127.0.0.1", 4000);
        site
    }

    pub(crate) fn munged(&self) -> &Munged {
        self.munged.as_ref().unwrap()
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    /// Replaces the host's certificate. Wires that are in use keep the old one.
    pub(crate) fn certify(&self, authority: &Authority, host: &str, last_year: i32) {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::new([host.into()]).unwrap();
        parameters.not_after = rcgen::date_time_ymd(last_year, 12, 31);
        self.write(
            "host.pem",
            &parameters.signed_by(&key, &authority.issuer).unwrap().pem(),
        );
        self.write("host.key", &key.serialize_pem());
    }

    pub(crate) fn config(&self, locations: &[Location]) -> Config {
        let dialect = if self.case == Case::Chunked {
            "chunked"
        } else {
            "standard"
        };
        let locations: String = locations.iter().map(Location::to_xml).collect();
        let uid = own_uid();
        let text = format!(
            "<locations>{locations}
               <wire protocol='ssl' ca-file='ca.pem' cert-file='host.pem' key-file='host.key'/>
               <wire protocol='sssrmap' dialect='{dialect}'/>
               <wire protocol='munge' socket='munge.socket' daemon-user='{uid}'/>
               <wire protocol='Outside' password='{SECRET}'/>
             </locations>"
        );
        Config::parse(text.as_bytes(), self.folder.path().join("sss.conf")).unwrap()
    }

    fn wires(&self, locations: &[Location]) -> Wires {
        Wires::new(self.config(locations)).with("Outside", Outside::new)
    }

    /// A client that has these static locations.
    pub(crate) fn client(&self, locations: &[Location]) -> Client {
        Client::with_wires(self.wires(locations))
    }

    /// Serves `components` on a new port, with the credentials that the site has now.
    pub(crate) fn serve(&self, components: &[&str], handler: impl Handler) -> (Server, Location) {
        let wire = self.case.wire();
        let listener = Listener::bind(
            &self.wires(&[]).pinned(),
            &wire,
            ([127, 0, 0, 1], 0).into(),
            components,
        )
        .unwrap();
        let location = location(components[0], &wire, listener.address().port());
        (Server::start([listener], handler), location)
    }

    pub(crate) async fn connect(&self, location: &Location) -> Result<Connection, Error> {
        Connection::open(&self.wires(&[]), location, DEADLINE).await
    }

    /// The settings of a TLS client that does not go through the product.
    pub(crate) fn tls_client(
        &self,
        version: &'static SupportedProtocolVersion,
        certified: bool,
    ) -> Arc<ClientConfig> {
        let certificate =
            |name| CertificateDer::from_pem_file(self.folder.path().join(name)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca.pem")).unwrap();
        let config = ClientConfig::builder_with_provider(sss_net::tls::crypto_provider());
        let config = config
            .with_protocol_versions(&[version])
            .unwrap()
            .with_root_certificates(roots);
        if !certified {
            return config.with_no_client_auth().into();
        }
        let key = PrivateKeyDer::from_pem_file(self.folder.path().join("host.key")).unwrap();
        config
            .with_client_auth_cert(vec![certificate("host.pem")], key)
            .unwrap()
            .into()
    }
}

/// The component `echo`, which answers each message with itself.
pub(crate) struct Echo {
    pub(crate) site: Site,
    pub(crate) location: Location,
    _server: Server,
}

impl Echo {
    pub(crate) fn start(case: Case) -> Self {
        let site = Site::new(case);
        let (server, location) = site.serve(&["echo"], |request: Request| async move {
            request.body().clone()
        });
        Self {
            site,
            location,
            _server: server,
        }
    }

    pub(crate) async fn connect(&self) -> Connection {
        self.site.connect(&self.location).await.unwrap()
    }

    /// A raw connection that has been through the handshake.
    pub(crate) async fn raw(&self) -> Raw {
        Raw::open(&self.site, self.location.port()).await
    }

    /// A raw connection that has not.
    pub(crate) async fn socket(&self) -> Raw {
        Raw::connect(self.site.case, self.location.port()).await
    }
}
