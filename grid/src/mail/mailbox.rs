//! Reading one mailbox for all the participants that share it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_wire::internal::Backoff;
use sss_wire::warn_throttled;
use sss_wire::wire::Stream;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::pop3::Pop3;
use super::{MESSAGE_BYTES, Mail, MailServer, letter};
use crate::packet::{Parcel, decode};
use crate::state::Fate;
use crate::station::Shared;
use crate::{Error, Result, Station};

/// Room for the largest message in base64.
const MAIL_BYTES: usize = 2 * MESSAGE_BYTES;
const BUSY_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Mailbox {
    _task: AbortOnDropHandle<()>,
}

struct Reader {
    server: MailServer,
    connector: Option<TlsConnector>,
    station: Station,
    /// The ids of the mails that are there and are not for this station, so that each is fetched and counted once.
    passed_over: HashSet<String>,
}

impl Mailbox {
    pub(super) async fn share(mail: &Mail, station: &Station) -> Result<Arc<Self>> {
        let key = (Station::runtime(), mail.pop3.account());
        if let Some(shared) = station.0.mailboxes.get(&key) {
            return Ok(shared);
        }
        let (server, pause) = (mail.pop3.clone(), mail.pause);
        let mut reader = Reader {
            connector: server.connector()?,
            server,
            station: station.clone(),
            passed_over: HashSet::new(),
        };
        reader.try_login().await?;
        let read_for_good = async move {
            loop {
                tokio::time::sleep(pause).await;
                if let Err(error) = reader.read().await {
                    warn_throttled!("mail waits until the next try: {error}");
                }
            }
        };
        station.0.mailboxes.share(key, || {
            Ok(Self {
                _task: AbortOnDropHandle::new(tokio::spawn(read_for_good)),
            })
        })
    }
}

impl Reader {
    /// If the session breaks, the server deletes nothing, and what was queued is known for a repeat the next time.
    async fn read(&mut self) -> Result<()> {
        let mut session = self.server.pop3_session(self.connector.as_ref()).await?;
        let mails = self.server.in_time("POP3", session.list()).await?;
        let present: HashSet<&String> = mails.iter().filter_map(|(_, id)| id.as_ref()).collect();
        self.passed_over.retain(|id| present.contains(id));
        for (number, id) in mails {
            if id.as_ref().is_some_and(|id| self.passed_over.contains(id)) {
                continue;
            }
            match self
                .server
                .in_time("POP3", self.fetch(&mut session, number))
                .await?
            {
                Some(Fate::Queued | Fate::Repeat) => {
                    let answer = self.server.in_time("POP3", session.delete(number)).await?;
                    answer.unwrap_or_else(|text| {
                        warn_throttled!("the POP3 server will not delete a mail: {text:?}")
                    });
                }
                Some(Fate::Later) => {}
                Some(Fate::TooOld) | None => self.passed_over.extend(id),
            }
        }
        self.server.in_time("POP3", session.quit()).await
    }

    async fn fetch(
        &self,
        session: &mut Pop3<Box<dyn Stream>>,
        number: u32,
    ) -> std::io::Result<Option<Fate>> {
        if session
            .head(number)
            .await?
            .is_some_and(|head| !self.is_ours(&head))
        {
            return Ok(None);
        }
        Ok(match session.retrieve(number, MAIL_BYTES).await? {
            Ok(mail) => mail
                .filter(|mail| self.is_ours(mail))
                .and_then(|mail| take(&self.station.0, &mail)),
            Err(text) => {
                warn_throttled!("the POP3 server will not give out a mail: {text:?}");
                Some(Fate::Later)
            }
        })
    }

    /// Mail for another communicator is counted.
    fn is_ours(&self, mail: &[u8]) -> bool {
        let is_known =
            letter::group_of(mail).map(|group| self.station.0.groups.get(&group).is_some());
        self.station.0.dropped.lock().foreign += u64::from(is_known == Some(false));
        is_known == Some(true)
    }

    /// A server may lock a mailbox for each session, and another process may be in one.
    async fn try_login(&self) -> Result<()> {
        let (started, mut backoff) = (Instant::now(), Backoff::up_to(Duration::from_secs(1)));
        let is_busy = |error: &Error| {
            ["[in-use]", "[login-delay]", "lock"]
                .iter()
                .any(|sign| error.to_string().to_lowercase().contains(sign))
        };
        loop {
            match self.server.pop3_session(self.connector.as_ref()).await {
                Err(error) if is_busy(&error) && started.elapsed() < BUSY_TIME => {
                    tokio::time::sleep(backoff.pause()).await
                }
                session => return self.server.in_time("POP3", session?.quit()).await,
            }
        }
    }
}

/// `None` if it is not for anyone here.
fn take(station: &Shared, mail: &[u8]) -> Option<Fate> {
    let Some(sealed) = letter::read(mail) else {
        station.dropped.lock().forged += 1;
        return None;
    };
    let (group, sender, content) = station.open(&sealed)?;
    let (parcels, mut by_rank) = (
        decode::<Vec<Parcel>>(content)?,
        BTreeMap::<_, Vec<&Parcel>>::new(),
    );
    for parcel in &parcels {
        parcel.targets.iter().for_each(|target| {
            by_rank
                .entry((target.rank, target.number))
                .or_default()
                .push(parcel)
        });
    }
    let deliver = |((rank, number), parcels): (_, Vec<&Parcel>)| {
        Some(
            group
                .member(rank)?
                .update(|state| state.take_mail(sender, &parcels, number)),
        )
    };
    let fate = by_rank.into_iter().filter_map(deliver).max();
    let dropped = &mut station.dropped.lock();
    dropped.replayed += u64::from(matches!(fate, Some(Fate::Repeat | Fate::TooOld)));
    dropped.foreign += u64::from(fate.is_none());
    fate
}
