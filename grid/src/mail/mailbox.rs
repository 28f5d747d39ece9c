//! Reading one mailbox for all the participants that share it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use sss_wire::wire::Stream;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::pop3::Pop3;
use super::{MESSAGE_BYTES, Mail, MailServer, letter};
use crate::packet::{Parcel, decode};
use crate::state::Fate;
use crate::station::Shared;
use crate::{Result, Station};

/// Room for the largest message in base64.
const MAIL_BYTES: usize = 2 * MESSAGE_BYTES;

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
        let mut reader =
            Reader { connector: server.connector()?, server, station: station.clone(), passed_over: HashSet::new() };
        reader.server.in_time("POP3", reader.server.pop3_session(reader.connector.as_ref()).await?.quit()).await?;
        let read_for_good = async move {
            loop {
                tokio::time::sleep(pause).await;
                if let Err(error) = reader.read().await {
                    sss_wire::warn_throttled!("mail waits until the next try: {error}");
                }
            }
        };
        station.0.mailboxes.share(key, || Ok(Self { _task: AbortOnDropHandle::new(tokio::spawn(read_for_good)) }))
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
            match self.server.in_time("POP3", self.fetch(&mut session, number)).await? {
                Some(Fate::Queued | Fate::Repeat) => self.server.in_time("POP3", session.delete(number)).await?,
                Some(Fate::NoRoom) => {}
                None => self.passed_over.extend(id),
            }
        }
        self.server.in_time("POP3", session.quit()).await
    }

    async fn fetch(&self, session: &mut Pop3<Box<dyn Stream>>, number: u32) -> std::io::Result<Option<Fate>> {
        let is_ours =
            |mail: &Vec<u8>| letter::group_of(mail).is_some_and(|group| self.station.0.groups.get(&group).is_some());
        if session.head(number).await?.is_some_and(|head| !is_ours(&head)) {
            return Ok(None);
        }
        let mail = session.retrieve(number, MAIL_BYTES).await?.filter(is_ours);
        Ok(mail.and_then(|mail| take(&self.station.0, &mail)))
    }
}

/// `None` if it is not for anyone here.
fn take(station: &Shared, mail: &[u8]) -> Option<Fate> {
    let Some(sealed) = letter::read(mail) else {
        station.dropped.lock().forged += 1;
        return None;
    };
    let (group, sender, content) = station.open(&sealed)?;
    let (parcels, mut by_rank) = (decode::<Vec<Parcel>>(content)?, BTreeMap::<_, Vec<&Parcel>>::new());
    for parcel in &parcels {
        parcel.targets.iter().for_each(|target| by_rank.entry((target.rank, target.number)).or_default().push(parcel));
    }
    let deliver = |((rank, number), parcels): (_, Vec<&Parcel>)| {
        Some(group.member(rank)?.update(|state| state.take_mail(sender, &parcels, number)))
    };
    let fate = by_rank.into_iter().filter_map(deliver).max();
    let dropped = &mut station.dropped.lock();
    dropped.replayed += u64::from(fate == Some(Fate::Repeat));
    dropped.foreign += u64::from(fate.is_none());
    fate
}
