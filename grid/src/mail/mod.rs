//! Messages by mail: out through SMTP, and in through POP3.
//!
//! Nothing is acknowledged from end to end. A message counts as sent once the SMTP server has it.

mod connection;
mod letter;
mod mailbox;
mod pop3;
mod sender;
mod settings;
mod smtp;

pub(crate) use self::letter::MAX_MESSAGE_BYTES;
pub(crate) use self::mailbox::{Mailbox, MailboxReader};
pub(crate) use self::sender::MailSender;
pub use self::settings::{Mail, MailServer};
