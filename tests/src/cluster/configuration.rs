//! The files of a test cluster.

use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use super::Cluster;
use crate::{DAEMONS, SECRET, tag};

impl Cluster {
    /// Writes an `sss.conf` that lists both daemons on each of `hosts`, and the keys that it needs.
    pub(super) fn write_configuration(&self, hosts: &[IpAddr]) {
        let mut entries = Vec::new();
        for daemon in DAEMONS {
            for (host, wire) in hosts
                .iter()
                .flat_map(|host| self.wires.iter().map(move |wire| (host.to_string(), wire)))
            {
                let port = self.address(daemon, wire).port().to_string();
                entries.push(tag(
                    "location",
                    &[
                        ("component", daemon),
                        ("host", &host),
                        ("port", &port),
                        ("protocol", wire),
                    ],
                    "",
                ));
            }
        }
        if self.wires.contains(&"ssl") {
            self.write_certificates(hosts);
            entries.push(r#"<wire protocol="ssl" ca-file="ca.pem" cert-file="host.pem" key-file="host.key"/>"#.into());
        }
        if let Some(munged) = &self.munged {
            let uid = rustix::process::geteuid().as_raw().to_string();
            let settings = [
                ("protocol", "munge"),
                ("daemon-user", &uid),
                ("socket", munged.socket.to_str().unwrap()),
            ];
            entries.push(tag("wire", &settings, ""));
        }
        self.write(
            "sss.conf",
            &format!("<locations>\n{}\n</locations>\n", entries.join("\n")),
        );
        self.write("sss.key", &format!("{SECRET}\n"));
    }

    /// Copies the files of a cluster that has not run yet.
    pub(super) fn copy_configuration(&self, other: &Self) {
        for file in fs::read_dir(other.folder()).unwrap().flatten() {
            fs::copy(file.path(), self.folder().join(file.file_name())).unwrap();
        }
    }

    fn write_certificates(&self, hosts: &[IpAddr]) {
        let ca_key = KeyPair::generate().unwrap();
        let host_key = KeyPair::generate().unwrap();
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name
            .push(DnType::CommonName, "test authority");
        self.write("ca.pem", &ca.self_signed(&ca_key).unwrap().pem());
        let names: Vec<String> = hosts
            .iter()
            .map(IpAddr::to_string)
            .chain(["127.0.0.1".into(), "localhost".into()])
            .collect();
        let host = CertificateParams::new(names).unwrap();
        self.write(
            "host.pem",
            &host
                .signed_by(&host_key, &Issuer::new(ca, ca_key))
                .unwrap()
                .pem(),
        );
        self.write("host.key", &host_key.serialize_pem());
    }

    fn write(&self, name: &str, text: &str) {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(self.folder().join(name));
        file.unwrap().write_all(text.as_bytes()).unwrap();
    }
}
