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
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// A client for all members of one etcd cluster. Clones share their connections, and agree on which
/// member to use.
#[derive(Clone)]
pub(super) struct EtcdClient {
    clients: Arc<[(String, Client)]>,
    /// How many times calls have moved on to the next member. Its remainder picks the member.
    pub(super) failovers: watch::Sender<usize>,
}

/// A call that no member answered, or that one refused for good.
#[derive(Debug, thiserror::Error)]
#[error("etcd at {url} {cause}")]
pub(super) struct CallError {
    url: String,
    cause: String,
    /// Whether etcd is past its quota, and no try of this call can still take effect.
    pub(super) is_full: bool,
}

impl CallError {
    /// Whether the call named a revision that etcd has forgotten.
    pub(super) fn is_compacted(&self) -> bool {
        self.cause.contains("has been compacted")
    }

    /// Whether another member would say the same.
    fn is_final(&self) -> bool {
        self.is_full || self.is_compacted() || self.cause.contains("etcdserver: permission denied")
    }
}

impl EtcdClient {
    /// Checks the options. Each connection is made when it is first used.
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
        let has_files = options.etcd_ca_file.is_some() || options.etcd_cert_file.is_some();
        let mut clients = Vec::new();
        for url in &options.etcd {
            let is_secure = url.starts_with("https://");
            ensure!(
                is_secure || url.starts_with("http://"),
                "--etcd takes URLs such as https://head1:2379, not {url:?}"
            );
            ensure!(
                is_secure || !has_files,
                "certificates are given for etcd, but {url} would not use them; write https://"
            );
            let settings = ConnectOptions::new()
                .with_connect_timeout(CALL_TIMEOUT)
                .with_keep_alive(6 * CALL_TIMEOUT, 4 * CALL_TIMEOUT)
                .with_keep_alive_while_idle(false)
                .with_require_leader(true);
            let settings = if is_secure {
                settings.with_tls(tls.clone())
            } else {
                settings
            };
            let client = Client::connect([url], Some(settings))
                .await
                .with_context(|| format!("cannot use etcd at {url}"))?;
            clients.push((url.clone(), client));
        }
        Ok(Self {
            clients: clients.into(),
            failovers: watch::Sender::new(0),
        })
    }

    /// The client of the member that calls use now.
    pub(super) fn client(&self) -> Client {
        let (_, client) = &self.clients[*self.failovers.borrow() % self.clients.len()];
        client.clone()
    }

    /// Gives each try `time_limit`, and goes on trying for `retry_for`. The call must be safe to
    /// repeat.
    pub(super) async fn call<T, F>(
        &self,
        time_limit: Duration,
        retry_for: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let deadline = Instant::now() + retry_for;
        let mut is_first = true;
        loop {
            let failovers = *self.failovers.borrow();
            let mut failure = match self.try_at(failovers, time_limit, &call).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            if failure.is_final() {
                // An earlier try, at another member, may still take effect.
                failure.is_full &= is_first;
                return Err(failure);
            }
            self.fail_over_from(failovers);
            if Instant::now() >= deadline {
                return Err(failure);
            }
            is_first = false;
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// One try, whose failure has no bearing on which member other calls use.
    pub(super) async fn call_once<T, F>(
        &self,
        time_limit: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let failovers = *self.failovers.borrow();
        self.try_at(failovers, time_limit, &call).await
    }

    /// Makes all calls use the next member, unless they have moved on since the count was
    /// `failovers`.
    pub(super) fn fail_over_from(&self, failovers: usize) {
        self.failovers.send_if_modified(|current| {
            let is_still_there = *current == failovers;
            if is_still_there {
                *current += 1;
            }
            is_still_there
        });
    }

    async fn try_at<T, F>(
        &self,
        failovers: usize,
        time_limit: Duration,
        call: &impl Fn(Client) -> F,
    ) -> Result<T, CallError>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (url, client) = self.clients[failovers % self.clients.len()].clone();
        let cause = match timeout(time_limit, call(client)).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(Error::GRpcStatus(status))) => match std::error::Error::source(&status) {
                Some(source) => unreachable_because(&url, source),
                None => format!("says {:?}", status.message()),
            },
            Ok(Err(error)) => format!("fails with {error}"),
            Err(_) => format!("does not answer within {time_limit:?}"),
        };
        Err(CallError {
            url,
            is_full: cause.contains("database space exceeded"),
            cause,
        })
    }

    pub(super) async fn transact(
        &self,
        time_limit: Duration,
        retry_for: Duration,
        txn: Txn,
    ) -> Result<TxnResponse, CallError> {
        let call = |mut client: Client| {
            let txn = txn.clone();
            async move { client.txn(txn).await }
        };
        self.call(time_limit, retry_for, call).await
    }

    /// Reads are never transactions, which etcd 3.4 refuses once it is past its quota.
    pub(super) async fn get(
        &self,
        time_limit: Duration,
        retry_for: Duration,
        (key, options): (String, GetOptions),
    ) -> Result<GetResponse, CallError> {
        let call = |client: Client| {
            let key = key.clone();
            let options = options.clone();
            // A page of entries can be far past the default limit of 4 MiB.
            async move {
                client
                    .kv_client()
                    .max_decoding_message_size(usize::MAX)
                    .get(key, Some(options))
                    .await
            }
        };
        self.call(time_limit, retry_for, call).await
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
