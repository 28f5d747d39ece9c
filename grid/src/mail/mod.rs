//! Messages by mail: out through SMTP, and in through POP3.
//!
//! Nothing is acknowledged from end to end. A message counts as sent once the SMTP server has it.
//!
//! - Sending: `sender` builds the packets, `codec` makes each a mail, and `smtp` submits it.
//! - Receiving: `mailbox` polls with the client in `pop3`, and passes each packet to the router.
//! - `settings` has the public types, and `connection` has the TCP, TLS and timeouts that both
//!   directions use.

mod codec;
mod connection;
mod mailbox;
mod pop3;
mod sender;
mod settings;
mod smtp;

pub(crate) use self::codec::MAX_MESSAGE_BYTES;
pub(crate) use self::mailbox::{Mailbox, MailboxReader};
pub(crate) use self::sender::MailSender;
pub use self::settings::{Mail, MailServer};
