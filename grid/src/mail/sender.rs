//! Sending one participant's messages by mail.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use lettre::Address;

use super::codec::{self, MAX_MESSAGE_BYTES};
use super::settings::Mail;
use super::smtp::SmtpClient;
use crate::deadline::Deadline;
use crate::error::{Error, Result};
use crate::member::Member;
use crate::participant::Rank;
use crate::protocol::packet::{self, Frame, Kind, Outgoing, Piece, Target};
use crate::status::Status;

pub(crate) struct MailSender {
    address: Address,
    smtp: SmtpClient,
}

/// One receiving process. Each gets mails of its own, since its reader deletes them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Recipient {
    address: String,
    /// The process's UDP address, which tells apart the processes that share a mailbox.
    listener: SocketAddr,
}

impl MailSender {
    pub(crate) async fn open(mail: &Mail) -> Result<Self> {
        let address = mail.address.parse().map_err(|error| {
            Error::Setup(format!("{:?} is no mail address: {error}", mail.address))
        })?;
        let smtp = SmtpClient::open(&mail.smtp).await?;
        Ok(Self { address, smtp })
    }

    /// Sends one mail to each process, or several if they would be too large.
    pub(crate) async fn send(
        &self,
        member: &Member,
        group: u64,
        kind: Kind,
        messages: Vec<Outgoing>,
        deadline: Deadline,
    ) -> Status {
        let mut status = Status::default();
        for (recipient, pieces) in sort_by_recipient(member, kind, messages, &mut status) {
            let pieces = pieces.iter().map(|(piece, target)| (piece, *target));
            for mut frames in packet::packetize(pieces, MAX_MESSAGE_BYTES) {
                // A mail is taken or refused whole by each participant, so it has one number.
                let number = member.lock().next_number();
                for target in frames.iter_mut().flat_map(|frame| &mut frame.targets) {
                    target.number = number;
                }
                let sent = self.send_packet(member, group, &recipient, &frames);
                let cause =
                    "the SMTP server has not confirmed the mail, which may still be delivered";
                let outcome = deadline.try_run(cause, sent).await;
                for target in frames.iter().flat_map(|frame| &frame.targets) {
                    status.record(target.rank, outcome.clone());
                }
            }
        }
        status
    }

    async fn send_packet(
        &self,
        member: &Member,
        group: u64,
        to: &Recipient,
        frames: &[Frame],
    ) -> Result<()> {
        let sealed = member.seal(&packet::encode(&frames));
        let mail = codec::encode(&self.address, &to.address, group, &sealed)?;
        self.smtp.send(&mail).await
    }
}

/// Groups the messages by process. A rank that mail cannot reach becomes a failure in `status`.
fn sort_by_recipient(
    member: &Member,
    kind: Kind,
    messages: Vec<Outgoing>,
    status: &mut Status,
) -> BTreeMap<Recipient, Vec<(Piece, Target)>> {
    let mut sorted = BTreeMap::<_, Vec<_>>::new();
    for (id, Outgoing { bytes, ranks }) in (0..).zip(messages) {
        let piece = Piece { id, kind, bytes };
        for rank in ranks {
            // The number is set once the mails are formed, and mail has no acknowledgements.
            let target = Target {
                rank,
                number: 0,
                acknowledged: 0,
            };
            match recipient_of(member, rank) {
                Ok(recipient) => sorted
                    .entry(recipient)
                    .or_default()
                    .push((piece.clone(), target)),
                Err(error) => status.record(rank, Err(error)),
            }
        }
    }
    sorted
}

fn recipient_of(member: &Member, rank: Rank) -> Result<Recipient> {
    let state = member.lock();
    let peer = state.peer(rank).ok_or(Error::NoDestination(rank))?;
    let other = &peer.participant;
    let Some(address) = other.mail.clone() else {
        return Err(Error::Mail(format!(
            "rank {rank} has no mail address; send via UDP"
        )));
    };
    Ok(Recipient {
        address,
        listener: other.address,
    })
}
