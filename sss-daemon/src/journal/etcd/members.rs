//! Calls to etcd, which move on to another member when one fails.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use etcd_client::{
    Certificate, Client, ConnectOptions, Error, GetOptions, GetResponse, Identity, TlsOptions, Txn,
    TxnResponse,
};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::Options;

/// How long a small call may take at one member.
pub(super) const QUICK: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);

/// Clones share their connections, and agree on which member to use.
#[derive(Clone)]
pub(super) struct Members {
    clients: Arc<[(String, Client)]>,
    /// How many times one has failed. The remainder picks the member.
    pub(super) turn: watch::Sender<usize>,
}

/// A call that no member answered, or that one refused for good.
#[derive(Debug, thiserror::Error)]
#[error("etcd at {url} {cause}")]
pub(super) struct Failure {
    url: String,
    cause: String,
    /// It is past its quota, and no try of this call can still take effect.
    pub(super) is_full: bool,
}

impl Failure {
    /// Whether the call named a revision that etcd has forgotten.
    pub(super) fn is_compacted(&self) -> bool {
        self.cause.contains("has been compacted")
    }

    /// Whether another member would say the same.
    fn is_final(&self) -> bool {
        self.is_full || self.is_compacted() || self.cause.contains("etcdserver: permission denied")
    }
}

impl Members {
    /// It connects when it is first used.
    pub(super) async fn new(options: &Options) -> Result<Self> {
        let read = |path: &Path| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let mut tls = match &options.etcd_ca_file {
            Some(path) => TlsOptions::new().ca_certificate(Certificate::from_pem(read(path)?)),
            None => TlsOptions::new().with_native_roots(),
        };
        if let (Some(certificate), Some(key)) = (&options.etcd_cert_file, &options.etcd_key_file) {
            tls = tls.identity(Identity::from_pem(read(certificate)?, read(key)?));
        }
        let mut clients = Vec::new();
        for url in &options.etcd {
            let (is_secure, has_files) = (
                url.starts_with("https://"),
                options.etcd_ca_file.is_some() || options.etcd_cert_file.is_some(),
            );
            ensure!(
                is_secure || url.starts_with("http://"),
                "--etcd takes URLs such as https://head1:2379, not {url:?}"
            );
            ensure!(
                is_secure || !has_files,
                "certificates are given for etcd, but {url} would not use them; write https://"
            );
            let settings = ConnectOptions::new()
                .with_connect_timeout(QUICK)
                .with_keep_alive(6 * QUICK, 4 * QUICK)
                .with_keep_alive_while_idle(false)
                .with_require_leader(true);
            let settings = if is_secure {
                settings.with_tls(tls.clone())
            } else {
                settings
            };
            clients.push((
                url.clone(),
                Client::connect([url], Some(settings))
                    .await
                    .with_context(|| format!("cannot use etcd at {url}"))?,
            ));
        }
        Ok(Self {
            clients: clients.into(),
            turn: watch::Sender::new(0),
        })
    }

    pub(super) fn client(&self) -> Client {
        self.clients[*self.turn.borrow() % self.clients.len()]
            .1
            .clone()
    }

    /// Gives each try `time`, and goes on trying for `retry_for`. The call must be safe to repeat.
    pub(super) async fn call<T, F>(
        &self,
        time: Duration,
        retry_for: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (deadline, mut is_first) = (Instant::now() + retry_for, true);
        loop {
            let turn = *self.turn.borrow();
            let mut failure = match self.try_at(turn, time, &call).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            if failure.is_final() {
                failure.is_full &= is_first;
                return Err(failure);
            }
            self.move_on_from(turn);
            if Instant::now() >= deadline {
                return Err(failure);
            }
            is_first = false;
            sleep(PAUSE).await;
        }
    }

    /// One try, whose failure has no bearing on which member other calls use.
    pub(super) async fn call_once<T, F>(
        &self,
        time: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let turn = *self.turn.borrow();
        self.try_at(turn, time, &call).await
    }

    /// Has all calls use the next member, unless they have left the one of `turn` already.
    pub(super) fn move_on_from(&self, turn: usize) {
        self.turn
            .send_if_modified(|now| (*now == turn).then(|| *now += 1).is_some());
    }

    async fn try_at<T, F>(
        &self,
        turn: usize,
        time: Duration,
        call: &impl Fn(Client) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (url, client) = self.clients[turn % self.clients.len()].clone();
        let cause = match timeout(time, call(client)).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(Error::GRpcStatus(status))) => match std::error::Error::source(&status) {
                Some(source) => unreachable_because(&url, source),
                None => format!("says {:?}", status.message()),
            },
            Ok(Err(error)) => format!("fails with {error}"),
            Err(_) => format!("does not answer within {time:?}"),
        };
        Err(Failure {
            url,
            is_full: cause.contains("database space exceeded"),
            cause,
        })
    }

    pub(super) async fn transact(
        &self,
        time: Duration,
        retry_for: Duration,
        txn: Txn,
    ) -> Result<TxnResponse, Failure> {
        let call = |mut client: Client| {
            let txn = txn.clone();
            async move { client.txn(txn).await }
        };
        self.call(time, retry_for, call).await
    }

    /// Reads are never transactions, which etcd 3.4 refuses once it is past its quota.
    pub(super) async fn get(
        &self,
        time: Duration,
        retry_for: Duration,
        (key, options): (String, GetOptions),
    ) -> Result<GetResponse, Failure> {
        let call = |client: Client| {
            let (key, options) = (key.clone(), options.clone());
            // A page of entries can be far past the default limit of 4 MiB.
            async move {
                client
                    .kv_client()
                    .max_decoding_message_size(usize::MAX)
                    .get(key, Some(options))
                    .await
            }
        };
        self.call(time, retry_for, call).await
    }
}

fn unreachable_because(url: &str, error: &dyn std::error::Error) -> String {
    let cause = std::iter::successors(Some(error), |error| error.source())
        .last()
        .unwrap_or(error)
        .to_string();
    // Under TLS 1.3 a refused certificate often shows only as a closed connection.
    let advice = if url.starts_with("https://") && !cause.contains("refused") {
        "; check the certificates"
    } else {
        ""
    };
    format!("cannot be reached ({cause}){advice}")
}
