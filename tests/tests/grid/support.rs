//! Participants on one transport.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::{Command, Stdio};
pub use std::time::Duration;

pub use sss_grid::*;
use sss_tests::{Cluster, DIRECTORY, Process, command, eventually, program};
pub use sss_tests::{DEADLINE, until, within};

pub const MIB: usize = 1 << 20;
/// A lease or a timeout so long that only an announcement can bring the news within a test.
pub const ONE_HOUR: Duration = Duration::from_secs(3600);
const MULTICAST_GROUP: &str = "239.1.2.3:7100";

/// Makes a test of each function for each transport.
macro_rules! on_transports {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::*;
            #[test]
            fn memory() { Testbed::run(Transport::Memory, super::$test) }
            #[test]
            fn udp() { Testbed::run(Transport::Udp, super::$test) }
            #[test]
            #[ignore = "needs root and iproute2, for a network namespace"]
            fn multicast() { Testbed::run(Transport::Multicast, super::$test) }
            #[test]
            #[ignore = "needs root, dovecot-pop3d and opensmtpd"]
            fn mail() { Testbed::run(Transport::Mail, super::$test) }
        }
    )+};
}

/// A directory, and whatever else participants on one transport need.
pub struct Testbed {
    pub transport: Transport,
    _mail_servers: Option<Process>,
    pub cluster: Cluster,
    station: Station,
}

impl Testbed {
    pub fn run(transport: Transport, test: impl AsyncFnOnce(&Self)) {
        match transport {
            Transport::Multicast => sss_tests::in_own_network(|| Self::run_here(transport, test)),
            _ => Self::run_here(transport, test),
        }
    }

    fn run_here(transport: Transport, test: impl AsyncFnOnce(&Self)) {
        let cluster = Cluster::builder().wires(&["challenge", "ssl"]).configure();
        cluster.start_daemon(DIRECTORY, &[]);
        let testbed = Self {
            transport,
            _mail_servers: (transport == Transport::Mail).then(|| start_mail_servers(&cluster)),
            cluster,
            station: Station::separate(),
        };
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(within(test(&testbed)));
    }

    /// A participant as if in a process of its own, unless the transport is memory.
    pub fn builder(&self) -> Builder {
        let builder = Grid::builder("test")
            .client(&self.cluster.client())
            .station(&Station::separate());
        match self.transport {
            Transport::Memory => builder.station(&self.station),
            Transport::Multicast => builder.multicast(MULTICAST_GROUP.parse().unwrap(), 0),
            Transport::Mail => builder.mail(self.mail(&format!("user{}", rand::random::<u32>()))),
            _ => builder,
        }
    }

    /// Starts the example `participant` with this lease, and waits until it has joined.
    pub fn spawn_participant(&self, ttl_seconds: u32, options: &[&str]) -> Process {
        let mut participant = command(program("examples/participant"), self.cluster.folder());
        participant.env("SSS_CONF", self.cluster.config_path());
        participant
            .args(["test", &ttl_seconds.to_string()])
            .args(options);
        match self.transport {
            Transport::Multicast => participant.args(["--multicast", MULTICAST_GROUP]),
            Transport::Mail => participant.args(["--mail", &self.mail_host()]),
            _ => &mut participant,
        };
        let mut process = Process::spawn(participant.stdout(Stdio::piped()));
        let mut printed = BufReader::new(process.0.stdout.take().unwrap()).lines();
        assert_eq!(printed.next().unwrap().unwrap(), "joined");
        process
    }

    pub fn mail_host(&self) -> String {
        self.cluster.address(DIRECTORY, "ssl").ip().to_string()
    }

    pub fn mail(&self, user: &str) -> Mail {
        let [smtp, pop3] = [10025, 10110].map(|port| MailServer::plaintext(self.mail_host(), port));
        Mail::new(
            format!("{user}@mail.test"),
            smtp,
            pop3.login(user, "secret"),
        )
        .poll_every(Duration::from_millis(150))
    }

    /// Participants that all know each other.
    pub async fn group<const N: usize>(&self) -> [Grid; N] {
        join_all(std::array::from_fn(|_| self.builder())).await
    }
}

pub async fn join_all<const N: usize>(builders: [Builder; N]) -> [Grid; N] {
    let mut all = Vec::new();
    for builder in builders {
        all.push(builder.join().await.unwrap());
    }
    for grid in &all {
        grid.wait_for(N - 1).await.unwrap();
    }
    all.try_into().unwrap()
}

pub async fn next<T: serde::de::DeserializeOwned>(grid: &Grid) -> T {
    grid.receive().await.unwrap().decode().unwrap()
}

fn start_mail_servers(cluster: &Cluster) -> Process {
    let host = cluster.address(DIRECTORY, "ssl").ip();
    let log = cluster.folder().join("mail.log");
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/mail-servers.sh"));
    let mut servers = Process::spawn(
        script
            .arg(cluster.folder())
            .arg(host.to_string())
            .stderr(std::fs::File::create(&log).unwrap()),
    );
    eventually("the mail servers listen", || {
        assert_eq!(
            servers.status(),
            None,
            "{}",
            std::fs::read_to_string(&log).unwrap()
        );
        [10025, 10110]
            .iter()
            .all(|port| TcpStream::connect((host, *port)).is_ok())
    });
    servers
}

/// Runs `work` on a runtime that ends with it.
pub fn on_a_brief_runtime<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let run = || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_all().build().unwrap().block_on(work)
    };
    std::thread::spawn(run).join().unwrap()
}
