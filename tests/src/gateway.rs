//! A gateway in front of a test cluster, and a bare client of HTTP for it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::cluster::value_of_series;
use crate::{Cluster, DEADLINE, DIRECTORY, EVENTS, Process, command, eventually, output, program};

/// A running `sss-gateway`. If the test fails, its log is printed.
#[derive(Debug)]
pub struct Gateway {
    /// Its process.
    pub process: Process,
    /// Where it serves HTTP.
    pub http: SocketAddr,
    /// Where it serves DNS.
    pub dns: SocketAddr,
    /// Its admin port.
    pub admin: SocketAddr,
    /// A token that may do everything.
    pub token: String,
    log: PathBuf,
}

/// A reply whose body has not been read.
#[derive(Debug)]
pub struct HttpReply {
    /// Its status.
    pub status: u16,
    /// Its header lines, in lower case.
    pub headers: Vec<String>,
    /// The connection, at the start of the body.
    pub body: BufReader<TcpStream>,
}

impl Cluster {
    /// Makes a token with these arguments of `sss-ctl token`.
    pub fn token(&self, arguments: &[&str]) -> String {
        let printed = output(self.ctl().arg("token").args(arguments));
        printed.lines().next().unwrap().into()
    }

    /// The command that runs a gateway, after the words of a `wrapper`. It has the ports of two
    /// wires that few clusters use.
    pub fn gateway_command(&self, wrapper: &[&str]) -> Command {
        let mut gateway = command("env", self.folder());
        gateway.args(wrapper).arg(program("sss-gateway"));
        gateway.env("SSS_CONF", self.config_path());
        gateway.env("SSS_HTTP", self.address(DIRECTORY, "memfrob").to_string());
        gateway.env("SSS_DNS", self.address(EVENTS, "memfrob").to_string());
        gateway.env("SSS_ADMIN", self.address(DIRECTORY, "sssrmap").to_string());
        gateway
    }

    /// Starts a gateway with the default options.
    pub fn gateway(&self) -> Gateway {
        self.start_gateway(&mut self.gateway_command(&[]))
    }

    /// Starts a [`Cluster::gateway_command`], and waits until it listens.
    pub fn start_gateway(&self, command: &mut Command) -> Gateway {
        let token = self.token(&["admin", "--as", "*"]);
        let log = self.folder().join("gateway.log");
        let mut gateway = Gateway {
            process: Process::spawn(command.stderr(File::create(&log).unwrap())),
            http: self.address(DIRECTORY, "memfrob"),
            dns: self.address(EVENTS, "memfrob"),
            admin: self.address(DIRECTORY, "sssrmap"),
            token,
            log,
        };
        eventually("the gateway listens", || {
            assert_eq!(gateway.process.status(), None);
            gateway.log().contains("is listening on dns://")
        });
        gateway
    }
}

impl Gateway {
    /// Sends `request`, which is a method and a path, with just these header lines.
    pub fn send(&self, request: &str, headers: &[&str], body: &[u8]) -> HttpReply {
        let mut socket = self.connect();
        // With HTTP/1.0 a reply ends where its connection does.
        let lines: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
        let length = body.len();
        let head = format!("{request} HTTP/1.0\r\n{lines}Content-Length: {length}\r\n\r\n");
        socket.write_all(&[head.as_bytes(), body].concat()).unwrap();
        HttpReply::read(socket)
    }

    /// The status and the JSON of the answer to a request with `token`.
    pub fn call_as(&self, token: &str, request: &str, body: impl ToString) -> (u16, Value) {
        let header = format!("Authorization: Bearer {token}");
        let reply = self.send(request, &[&header], body.to_string().as_bytes());
        (reply.status, reply.json())
    }

    /// The status and the JSON of the answer to a request with [`Gateway::token`].
    pub fn call(&self, request: &str, body: impl ToString) -> (u16, Value) {
        self.call_as(&self.token, request, body)
    }

    /// The JSON at `path`, which must be there.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, json) = self.call(&format!("GET {path}"), "");
        assert_eq!(status, 200, "{json}");
        json
    }

    /// The header line for its token.
    pub fn authorization(&self) -> String {
        format!("Authorization: Bearer {}", self.token)
    }

    /// A new connection to its HTTP port.
    pub fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect(self.http).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket
    }

    /// The value of one series in its metrics.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        value_of_series(&crate::http(self.admin, "GET /metrics", "").1, series)
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("--- the gateway's log:\n{log}");
        } else {
            assert!(
                !log.contains("panicked at") && !log.contains(&self.token),
                "{log}"
            );
        }
    }
}

impl HttpReply {
    /// Reads the head of the next reply.
    pub fn read(socket: TcpStream) -> Self {
        let mut body = BufReader::new(socket);
        let lines = (&mut body).lines().map(|line| line.unwrap().to_lowercase());
        let mut headers: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let status = headers.remove(0)[9..12].parse().unwrap();
        Self {
            status,
            headers,
            body,
        }
    }

    /// Whether it has this header line, given in lower case.
    pub fn has(&self, line: &str) -> bool {
        self.headers.iter().any(|header| header == line)
    }

    /// Its body, which ends with the connection.
    pub fn json(self) -> Value {
        let text = io::read_to_string(self.body).unwrap();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error}: {text}"))
    }
}
