//! Messages by mail: out through SMTP, and in through POP3.

mod letter;
mod mailbox;
mod pop3;
mod settings;

use std::collections::BTreeMap;
use std::sync::Arc;

use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

pub(crate) use self::mailbox::Mailbox;
pub use self::settings::{Mail, MailServer};
use crate::core::Core;
use crate::packet::{self, Kind, Parcel, Piece, Target, pack};
use crate::sending::Addressed;
use crate::{Error, Result, Station, Status};

/// In base64 that is under the 10 MB which mail servers often allow.
pub(crate) const MESSAGE_BYTES: usize = 4 << 20;

/// A participant's two mail servers.
pub(crate) struct PostOffice {
    address: Address,
    smtp: AsyncSmtpTransport<Tokio1Executor>,
    server: MailServer,
    /// Held so that it goes on being read.
    _mailbox: Arc<Mailbox>,
}

impl PostOffice {
    /// It logs in to both, so that a mistake shows at once.
    pub(crate) async fn open(mail: &Mail, station: &Station) -> Result<Self> {
        let address = mail.address.parse().map_err(|error| {
            Error::Setup(format!("{:?} is no mail address: {error}", mail.address))
        })?;
        let (smtp, server) = (mail.smtp.smtp_transport()?, mail.smtp.clone());
        server.in_time("SMTP", smtp.test_connection()).await?;
        Ok(Self {
            address,
            smtp,
            server,
            _mailbox: Mailbox::share(mail, station).await?,
        })
    }
}

impl Core {
    /// Sends one mail to each process, or several if they would be too large.
    pub(crate) async fn post(&self, kind: Kind, messages: Vec<Addressed>, status: &mut Status) {
        let mut by_process = BTreeMap::<_, Vec<(Piece, Target)>>::new();
        for (bytes, ranks) in messages {
            let piece = Piece {
                id: self.next_number(),
                kind,
                bytes,
            };
            for rank in ranks {
                match self
                    .state
                    .lock()
                    .links
                    .get(&rank)
                    .map(|link| (link.peer.mail.clone(), link.peer.address))
                {
                    Some((Some(mail), listener)) => {
                        by_process.entry((mail, listener)).or_default().push((
                            piece.clone(),
                            Target {
                                rank,
                                number: piece.id,
                                acknowledged: 0,
                            },
                        ));
                    }
                    Some(_) => status.note(
                        rank,
                        Err(Error::Mail(format!(
                            "rank {rank} has no mail address; send via UDP"
                        ))),
                    ),
                    None => status.note(rank, Err(Error::NoDestination(rank))),
                }
            }
        }
        for ((address, _), pieces) in by_process {
            for mut parcels in pack(
                pieces.iter().map(|(piece, target)| (piece, *target)),
                MESSAGE_BYTES,
            ) {
                // A mail is taken or refused whole by each participant, so it has one number.
                let number = self.next_number();
                parcels
                    .iter_mut()
                    .flat_map(|parcel| &mut parcel.targets)
                    .for_each(|target| target.number = number);
                let outcome = self.send_mail(&address, &parcels).await;
                parcels
                    .iter()
                    .flat_map(|parcel| &parcel.targets)
                    .for_each(|target| status.note(target.rank, outcome.clone()));
            }
        }
    }

    async fn send_mail(&self, to: &str, parcels: &[Parcel]) -> Result<()> {
        let office = self
            .post_office
            .as_ref()
            .ok_or_else(|| Error::Mail("this participant joined with no mail servers".into()))?;
        let sealed = self
            .group
            .keys
            .read()
            .seal(self.own.rank, &packet::encode(&parcels));
        let letter = letter::write(&office.address, to, self.group.id, &sealed)?;
        office
            .server
            .in_time("SMTP", office.smtp.send(letter))
            .await
            .map(drop)
    }
}
