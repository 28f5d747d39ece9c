//! Consul: one server, and its catalog of services over HTTP.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{System, node_name};
use crate::connection::Exchange;
use crate::deployment::{Deployment, Role, free_ports, version_of};

const ELECTION_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Consul;

impl System for Consul {
    fn name(&self) -> &'static str {
        "Consul"
    }

    fn version(&self) -> Option<String> {
        version_of("consul", "version")
    }

    /// In its development mode it stores nothing.
    fn deploy(&self, synced: bool) -> Result<Deployment> {
        let [server, gossip] = free_ports()?;
        let mut command = Command::new("consul");
        command.arg("agent").args((!synced).then_some("-dev"));
        command.args(["-config-format=hcl", "-config-file"]);
        command.stderr(Stdio::null());
        let deployment = Deployment::peer(command, |port, folder| {
            format!(
                r#"server = true
                bootstrap = true
                data_dir = {folder:?}
                bind_addr = "127.0.0.1"
                ports {{ http = {port}, server = {server}, serf_lan = {gossip}, serf_wan = -1, dns = -1, grpc = -1 }}
                performance {{ raft_multiplier = 1 }}
                disable_update_check = true
                log_level = "err"
                "#
            )
        })?;
        let deadline = Instant::now() + ELECTION_TIME;
        while !has_leader(deployment.port(Role::Directory))? {
            ensure!(Instant::now() < deadline, "Consul elects no leader");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(deployment)
    }

    fn register(&self, _: usize, node: usize) -> Option<Exchange> {
        let host = node_name(node);
        let meta = r#"{"protocol":"challenge","schema_version":"1.0","tier":"1"}"#;
        let service = format!(r#"{{"Service":"agent-{node:07}","Port":7435,"Meta":{meta}}}"#);
        let body = format!(r#"{{"Node":"{host}","Address":"{host}.cluster","Service":{service}}}"#);
        let request = format!(
            "PUT /v1/catalog/register HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        Some(Exchange::new(request, "200 OK", "\r\n\r\ntrue"))
    }

    fn look_up(&self, _: usize, node: usize) -> Option<Exchange> {
        let request = format!(
            "GET /v1/catalog/service/agent-{node:07}?stale HTTP/1.1\r\nHost: localhost\r\n\r\n"
        );
        Some(Exchange::new(request, node_name(node), "ModifyIndex"))
    }
}

fn has_leader(port: u16) -> Result<bool> {
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_read_timeout(Some(ELECTION_TIME))?;
    socket.write_all(b"GET /v1/status/leader HTTP/1.0\r\n\r\n")?;
    let mut reply = String::new();
    socket.read_to_string(&mut reply)?;
    Ok(reply.contains("127.0.0.1:"))
}
