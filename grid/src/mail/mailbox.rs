//! Reading one mailbox for all the participants that share it.
//!
//! A mail is deleted only once it is in their inboxes. If a session breaks, the server deletes
//! nothing, and the next session recognises the mails that were already queued as repeats.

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

use super::codec::{self, MAX_MESSAGE_BYTES};
use super::connection::{STEP_TIMEOUT, with_stall_timeouts, with_step_timeout};
use super::pop3::{ListEntry, Pop3, is_wrong_login};
use super::settings::{Login, Mail, MailServer, Security};
use crate::background;
use crate::error::{Error, Result};
use crate::protocol::mail_history::MailOutcome;
use crate::router::Router;

/// Room for the largest message in base64, which a server has put in base64 again.
const MAX_MAIL_BYTES: usize = 3 * MAX_MESSAGE_BYTES;
/// How long the first login waits for a mailbox that another session has locked.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

type Session = Pop3<Box<dyn Stream>>;

/// A handle to the background task that polls a mailbox. The task ends when this is dropped, or
/// when the server refuses the login.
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

    pub(crate) async fn wait_until_refused(&self) {
        self.refused.cancelled().await;
    }
}

/// The state of the polling task.
pub(crate) struct MailboxReader {
    server: MailServer,
    login: Login,
    connector: Option<TlsConnector>,
    poll_interval: Duration,
    router: Arc<Router>,
    /// The ids of the mails in the mailbox that are not for this process. They are remembered so
    /// that each is fetched and counted only once.
    skipped_ids: HashSet<String>,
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
            skipped_ids: HashSet::new(),
        })
    }

    /// Logs in and out once. A server may lock the mailbox while another process has a session, so
    /// a busy mailbox is tried again.
    pub(crate) async fn check_login(&self) -> Result<()> {
        let started = Instant::now();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let outcome = loop {
            match with_step_timeout(self.log_in()).await {
                Ok(session) => break with_step_timeout(session.quit()).await,
                Err(error)
                    if error.kind() == ErrorKind::ResourceBusy
                        && started.elapsed() < BUSY_TIMEOUT =>
                {
                    tokio::time::sleep(backoff.pause()).await;
                }
                Err(error) => break Err(error),
            }
        };
        outcome.map_err(|error| self.server.protocol_error("POP3", error))
    }

    /// Polls the mailbox. A wrong login ends this, since servers punish a client that repeats one.
    async fn read_until_refused(mut self) {
        loop {
            tokio::time::sleep(self.poll_interval).await;
            let outcome = match with_step_timeout(self.log_in()).await {
                Ok(session) => self.read(session).await,
                Err(error) if is_wrong_login(&error) => {
                    let error = self.server.protocol_error("POP3", error);
                    tracing::error!("no more mail is read: {error}");
                    return;
                }
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                let error = self.server.protocol_error("POP3", error);
                warn_throttled!("mail waits until the next try: {error}");
            }
        }
    }

    async fn log_in(&self) -> io::Result<Session> {
        let mut socket = self.server.connect().await?;
        let uses_stls = self.server.security == Security::StartTls;
        if uses_stls {
            socket = Pop3::after_greeting(socket).await?.start_tls().await?;
        }
        let stream = match &self.connector {
            Some(connector) => {
                with_session_timeouts(self.server.handshake(connector, socket).await?)
            }
            None => with_session_timeouts(socket),
        };
        let mut session = if uses_stls {
            Pop3::without_greeting(stream)
        } else {
            Pop3::after_greeting(stream).await?
        };
        let Login { user, password } = &self.login;
        session.log_in(user, password.expose_secret()).await?;
        Ok(session)
    }

    /// Goes once through the mailbox, and ends the session.
    async fn read(&mut self, mut session: Session) -> io::Result<()> {
        let mails = session.list().await?;
        let present: HashSet<&String> = mails.iter().filter_map(|mail| mail.id.as_ref()).collect();
        self.skipped_ids.retain(|id| present.contains(id));
        for ListEntry { number, id } in mails {
            if id.as_ref().is_some_and(|id| self.skipped_ids.contains(id)) {
                continue;
            }
            match self.fetch(&mut session, number).await? {
                Some(MailOutcome::Queued | MailOutcome::Repeat) => {
                    if let Err(text) = session.delete(number).await? {
                        warn_throttled!("the POP3 server will not delete a mail: {text:?}");
                    }
                }
                Some(MailOutcome::Deferred) => {}
                Some(MailOutcome::TooOld) | None => self.skipped_ids.extend(id),
            }
        }
        session.quit().await
    }

    /// Fetches one mail and routes it. Returns `None` if it is for no member here.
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

    /// Whether the mail names a group in this process. Mail for another group is counted as
    /// foreign.
    fn is_for_this_process(&self, mail: &[u8]) -> bool {
        let Some(group) = codec::group_of(mail) else {
            return false;
        };
        let is_known = self.router.groups.get(&group).is_some();
        if !is_known {
            self.router.dropped.lock().foreign += 1;
        }
        is_known
    }

    fn route(&self, mail: &[u8]) -> Option<MailOutcome> {
        let Some(sealed) = codec::decode(mail) else {
            self.router.dropped.lock().forged += 1;
            return None;
        };
        self.router.route_mail(&sealed)
    }
}

fn with_session_timeouts(stream: impl Stream + 'static) -> Box<dyn Stream> {
    Box::new(with_stall_timeouts(stream, STEP_TIMEOUT, STEP_TIMEOUT))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream};

    use super::*;

    /// Plays a server that has one mail and no TOP, and that pauses before each line of the mail.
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

    /// Returns how many mails were fetched to their end.
    async fn read(pause: Duration) -> io::Result<u64> {
        let server = MailServer::plaintext("unused", 1).login("ann", "secret");
        let mail = Mail::new("ann@mail.test", server.clone(), server);
        let mut reader = MailboxReader::new(&mail, Arc::default()).unwrap();
        let (near, far) = tokio::io::duplex(256);
        tokio::spawn(serve(far, pause));
        reader
            .read(Pop3::without_greeting(with_session_timeouts(near)))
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
