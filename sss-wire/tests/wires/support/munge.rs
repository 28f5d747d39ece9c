//! A real munged, and the `munge` handshake by the protocol's description, with MUNGE's own
//! programs.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};

use super::DEADLINE;

pub(crate) const EXPORTER_LABEL: &[u8] = b"EXPORTER-sss-munge";
const ALPN: &[u8] = b"sss-munge/1";

pub(crate) fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// What a credential holds for `role` on the connection with this `binding`.
pub(crate) fn payload(role: &str, binding: &[u8]) -> Vec<u8> {
    [format!("sss-munge/1 {role} ").as_bytes(), binding].concat()
}

pub(crate) struct Munged {
    process: Child,
    socket: PathBuf,
}

impl Munged {
    /// Starts one with a new key, whose socket is `munge.socket` in `folder`.
    pub(crate) fn start(folder: &Path) -> Self {
        std::fs::write(folder.join("munge.key"), rand::random::<[u8; 32]>()).unwrap();
        let socket = folder.join("munge.socket");
        let mut command = Command::new("/usr/sbin/munged");
        command.args(["--foreground", "--force", "--socket"]);
        command.arg(&socket);
        for file in ["key", "pid", "seed"] {
            command.arg(format!("--{file}-file"));
            command.arg(folder.join(format!("munge.{file}")));
        }
        let process = command.stderr(Stdio::null()).spawn().unwrap();
        let munged = Self { process, socket };
        let started = Instant::now();
        while UnixStream::connect(&munged.socket).is_err() {
            assert!(started.elapsed() < DEADLINE, "munged does not listen");
            std::thread::sleep(Duration::from_millis(5));
        }
        munged
    }

    /// A credential of the user `uid`, made with these options of `munge`.
    pub(crate) fn encode(&self, uid: u32, options: &[&str], payload: &[u8]) -> Vec<u8> {
        let made = self.run("munge", uid, options, payload);
        assert!(made.status.success(), "{made:?}");
        made.stdout.trim_ascii_end().into()
    }

    /// The status and the payload that `unmunge` gives the user `uid`.
    pub(crate) fn decode(&self, uid: u32, credential: &[u8]) -> (i32, Vec<u8>) {
        let decoded = self.run("unmunge", uid, &["--metadata=/dev/null"], credential);
        (decoded.status.code().unwrap(), decoded.stdout)
    }

    fn run(&self, program: &str, uid: u32, options: &[&str], input: &[u8]) -> Output {
        let mut command = Command::new(program);
        command.uid(uid).arg("--socket").arg(&self.socket);
        command.args(options).current_dir("/");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap()
    }
}

impl Drop for Munged {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

#[allow(deprecated, reason = "the provider that the product uses")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub(crate) fn tunnel_client() -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let builder = builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Trusting));
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = vec![ALPN.into()];
    config.into()
}

pub(crate) fn tunnel_server() -> Arc<ServerConfig> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let key = PrivatePkcs8KeyDer::from(key.serialize_der());
    let key = provider()
        .key_provider
        .load_private_key(key.into())
        .unwrap();
    let own = CertifiedKey::new(vec![key.public_key().unwrap().to_vec().into()], key);
    let builder = ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let resolver = AlwaysResolvesServerRawPublicKeys::new(own.into());
    let mut config = builder
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![ALPN.into()];
    config.into()
}

#[derive(Debug)]
struct Trusting;

impl ServerCertVerifier for Trusting {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        panic!("the wire is TLS 1.3")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
