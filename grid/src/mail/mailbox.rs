//! Reading one mailbox for all the participants that share it.
//!
//! A mail is deleted only once it is in their inboxes. If a session breaks, the server deletes
//! nothing, and what was queued is known for a repeat the next time.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use secrecy::ExposeSecret;
use sss_net::Backoff;
use sss_net::warn_throttled;
use sss_wire::wire::Stream;
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::connection::{STEP_TIMEOUT, in_one_step, limit_stalls};
use super::letter::{self, MAX_MESSAGE_BYTES};
use super::pop3::{Pop3, is_wrong_login};
use super::settings::{Login, Mail, MailServer, Security};
use crate::background;
use crate::error::{Error, Result};
use crate::protocol::mail_history::MailOutcome;
use crate::router::Router;

/// Room for the largest message in base64, which a server has put in base64 again.
const MAX_MAIL_BYTES: usize = 3 * MAX_MESSAGE_BYTES;
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

type Session = Pop3<Box<dyn Stream>>;

/// Is read on the background thread until it is dropped, or the server refuses its login.
pub(crate) struct Mailbox {
    refused: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Mailbox {
    pub(crate) fn start(reader: MailboxReader) -> Result<Self> {
        let refused = CancellationToken::new();
        let guard = refused.clone().drop_guard();
        let task = background::runtime()?.spawn(async move {
            reader.read_until_refused().await;
            drop(guard);
        });
        Ok(Self {
            refused,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.refused.is_cancelled()
    }

    pub(crate) async fn refused(&self) {
        self.refused.cancelled().await;
    }
}

pub(crate) struct MailboxReader {
    server: MailServer,
    login: Login,
    connector: Option<TlsConnector>,
    poll_interval: Duration,
    router: Arc<Router>,
    /// The ids of the mails that are there and are not for this process, so that each is fetched
    /// and counted once.
    passed_over: HashSet<String>,
}

impl MailboxReader {
    pub(crate) fn new(mail: &Mail, router: Arc<Router>) -> Result<Self> {
        let server = mail.pop3.clone();
        let Some(login) = server.login.clone() else {
            return Err(Error::Setup("the POP3 server needs a login".into()));
        };
        let connector = match server.security {
            Security::None => None,
            Security::Tls | Security::StartTls => Some(server.tls_connector()?),
        };
        Ok(Self {
            server,
            login,
            connector,
            poll_interval: mail.poll_interval,
            router,
            passed_over: HashSet::new(),
        })
    }

    /// A server may lock a mailbox for each session, and another process may be in one.
    pub(crate) async fn check_login(&self) -> Result<()> {
        let started = Instant::now();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let outcome = loop {
            match in_one_step(self.log_in()).await {
                Ok(session) => break in_one_step(session.quit()).await,
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy
                        && started.elapsed() < BUSY_TIMEOUT =>
                {
                    tokio::time::sleep(backoff.pause()).await;
                }
                Err(error) => break Err(error),
            }
        };
        outcome.map_err(|error| self.server.failed("POP3", error))
    }

    /// Servers punish a client that repeats a wrong password, so that ends it.
    async fn read_until_refused(mut self) {
        loop {
            tokio::time::sleep(self.poll_interval).await;
            let outcome = match in_one_step(self.log_in()).await {
                Ok(session) => self.read(session).await,
                Err(error) if is_wrong_login(&error) => {
                    tracing::error!(
                        "no more mail is read: {}",
                        self.server.failed("POP3", error)
                    );
                    return;
                }
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                let error = self.server.failed("POP3", error);
                warn_throttled!("mail waits until the next try: {error}");
            }
        }
    }

    async fn log_in(&self) -> io::Result<Session> {
        let mut socket = self.server.connect().await?;
        let is_upgraded = self.server.security == Security::StartTls;
        if is_upgraded {
            socket = Pop3::after_greeting(socket).await?.start_tls().await?;
        }
        let stream = match &self.connector {
            Some(connector) => session_stream(self.server.handshake(connector, socket).await?),
            None => session_stream(socket),
        };
        let mut session = if is_upgraded {
            Pop3::without_greeting(stream)
        } else {
            Pop3::after_greeting(stream).await?
        };
        let Login { user, password } = &self.login;
        session.log_in(user, password.expose_secret()).await?;
        Ok(session)
    }

    async fn read(&mut self, mut session: Session) -> io::Result<()> {
        let mails = session.list().await?;
        let present: HashSet<&String> = mails.iter().filter_map(|(_, id)| id.as_ref()).collect();
        self.passed_over.retain(|id| present.contains(id));
        for (number, id) in mails {
            if id.as_ref().is_some_and(|id| self.passed_over.contains(id)) {
                continue;
            }
            match self.fetch(&mut session, number).await? {
                Some(MailOutcome::Queued | MailOutcome::Repeat) => {
                    if let Err(text) = session.delete(number).await? {
                        warn_throttled!("the POP3 server will not delete a mail: {text:?}");
                    }
                }
                Some(MailOutcome::Deferred) => {}
                Some(MailOutcome::TooOld) | None => self.passed_over.extend(id),
            }
        }
        session.quit().await
    }

    /// `None` if it is not for anyone here.
    async fn fetch(&self, session: &mut Session, number: u32) -> io::Result<Option<MailOutcome>> {
        if let Some(head) = session.head(number).await?
            && !self.is_for_this_process(&head)
        {
            return Ok(None);
        }
        match session.retrieve(number, MAX_MAIL_BYTES).await? {
            Ok(Some(mail)) if self.is_for_this_process(&mail) => Ok(self.route(&mail)),
            Ok(_) => Ok(None),
            Err(text) => {
                warn_throttled!("the POP3 server will not give out a mail: {text:?}");
                Ok(Some(MailOutcome::Deferred))
            }
        }
    }

    /// Mail for another communicator is counted.
    fn is_for_this_process(&self, mail: &[u8]) -> bool {
        let Some(group) = letter::group_of(mail) else {
            return false;
        };
        let is_known = self.router.groups.get(&group).is_some();
        if !is_known {
            self.router.dropped.lock().foreign += 1;
        }
        is_known
    }

    fn route(&self, mail: &[u8]) -> Option<MailOutcome> {
        let Some(sealed) = letter::read(mail) else {
            self.router.dropped.lock().forged += 1;
            return None;
        };
        self.router.route_mail(&sealed)
    }
}

fn session_stream(stream: impl Stream + 'static) -> Box<dyn Stream> {
    Box::new(limit_stalls(stream, STEP_TIMEOUT, STEP_TIMEOUT))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream};

    use super::*;

    /// Has one mail and no TOP, and pauses before each line of the mail.
    async fn serve(stream: DuplexStream, pause: Duration) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let mut line = String::new();
            stream.read_line(&mut line).await?;
            match line.trim_end() {
                "UIDL" => stream.write_all(b"+OK\r\n1 id\r\n.\r\n").await?,
                "RETR 1" => {
                    stream.write_all(b"+OK\r\nX-SSS-Grid: ff\r\n\r\n").await?;
                    for _ in 0..100 {
                        tokio::time::sleep(pause).await;
                        stream.write_all(b"line\r\n").await?;
                    }
                    stream.write_all(b".\r\n").await?;
                }
                "QUIT" => return stream.write_all(b"+OK\r\n").await,
                _ => stream.write_all(b"-ERR\r\n").await?,
            }
        }
    }

    /// How many mails were fetched to their end.
    async fn read(pause: Duration) -> io::Result<u64> {
        let server = MailServer::plaintext("unused", 1).login("ann", "secret");
        let mail = Mail::new("ann@mail.test", server.clone(), server);
        let mut reader = MailboxReader::new(&mail, Arc::default()).unwrap();
        let (near, far) = tokio::io::duplex(256);
        tokio::spawn(serve(far, pause));
        reader
            .read(Pop3::without_greeting(session_stream(near)))
            .await?;
        Ok(reader.router.dropped.lock().foreign)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_fetch_goes_on_while_it_moves_and_ends_when_it_stalls() {
        assert_eq!(read(Duration::from_secs(50)).await.unwrap(), 1);
        let stalled = read(Duration::from_secs(70)).await.unwrap_err();
        assert_eq!(stalled.kind(), ErrorKind::TimedOut);
    }
}
