//! A POP3 client, after RFC 1939, with the STLS of RFC 2595.

use std::io::{self, ErrorKind};

use sss_schemas::Quoted;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

/// The RFC allows a status line 512 bytes. Longer lines of a mail are read in chunks of this size.
const MAX_LINE_BYTES: u64 = 8 << 10;
const MAX_HEAD_BYTES: usize = 256 << 10;
const MAX_LISTING_BYTES: usize = 64 << 20;

/// One session with a server.
pub(super) struct Pop3<S>(BufReader<S>);

/// One mail in the mailbox.
#[derive(Debug, PartialEq)]
pub(super) struct ListEntry {
    /// The mail's number within this session.
    pub(super) number: u32,
    /// An id that lasts across sessions, if the server has the optional UIDL.
    pub(super) id: Option<String>,
}

/// A server's `+OK`, or the text of its `-ERR`, after which the session goes on.
type Answer<T = ()> = Result<T, String>;

impl<S: AsyncRead + AsyncWrite + Unpin> Pop3<S> {
    pub(super) async fn after_greeting(stream: S) -> io::Result<Self> {
        let mut session = Self::without_greeting(stream);
        let greeting = session.read_status().await?;
        greeting.map_err(|text| refused("the connection", &text))?;
        Ok(session)
    }

    /// After STLS there is no second greeting.
    pub(super) fn without_greeting(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    /// Sends STLS, and returns the stream for the TLS handshake.
    ///
    /// Whatever the server sent ahead of the handshake is dropped with the buffer, so that it
    /// cannot pass for protected data.
    pub(super) async fn start_tls(mut self) -> io::Result<S> {
        self.command_must_succeed("STLS", "").await?;
        Ok(self.0.into_inner())
    }

    pub(super) async fn log_in(&mut self, user: &str, password: &str) -> io::Result<()> {
        self.command_must_succeed("USER", user).await?;
        self.command_must_succeed("PASS", password).await
    }

    pub(super) async fn list(&mut self) -> io::Result<Vec<ListEntry>> {
        let has_ids = self.command("UIDL", "").await?.is_ok();
        if !has_ids {
            self.command_must_succeed("LIST", "").await?;
        }
        let listing = self
            .read_multiline(MAX_LISTING_BYTES)
            .await?
            .ok_or_else(|| invalid("its list of mails has more than 64 MiB"))?;
        let entry = |line: &str| {
            let mut words = line.split_ascii_whitespace();
            let number = words.next()?.parse().ok()?;
            let id = words.next().filter(|_| has_ids).map(String::from);
            Some(ListEntry { number, id })
        };
        String::from_utf8_lossy(&listing)
            .lines()
            .map(|line| entry(line).ok_or_else(|| invalid("its list of mails is unreadable")))
            .collect()
    }

    /// Fetches a mail's headers, which come back empty if they are too long. Returns `None` if the
    /// server lacks the optional TOP.
    pub(super) async fn head(&mut self, number: u32) -> io::Result<Option<Vec<u8>>> {
        let answer = self.command("TOP", &format!("{number} 0")).await?;
        if answer.is_err() {
            return Ok(None);
        }
        let head = self.read_multiline(MAX_HEAD_BYTES).await?;
        Ok(Some(head.unwrap_or_default()))
    }

    /// Fetches a whole mail. The answer holds `None` if the mail is longer than `max_bytes`.
    pub(super) async fn retrieve(
        &mut self,
        number: u32,
        max_bytes: usize,
    ) -> io::Result<Answer<Option<Vec<u8>>>> {
        match self.command("RETR", &number.to_string()).await? {
            Ok(()) => self.read_multiline(max_bytes).await.map(Ok),
            Err(text) => Ok(Err(text)),
        }
    }

    /// Marks a mail for deletion. The server removes it at [`Pop3::quit`].
    pub(super) async fn delete(&mut self, number: u32) -> io::Result<Answer> {
        self.command("DELE", &number.to_string()).await
    }

    pub(super) async fn quit(mut self) -> io::Result<()> {
        self.command_must_succeed("QUIT", "").await
    }

    async fn command_must_succeed(&mut self, command: &str, argument: &str) -> io::Result<()> {
        self.command(command, argument)
            .await?
            .map_err(|text| refused(command, &text))
    }

    async fn command(&mut self, command: &str, argument: &str) -> io::Result<Answer> {
        if argument.contains(['\r', '\n', '\0']) {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                format!("the argument of {command} has a line break or a NUL"),
            ));
        }
        let line = match argument {
            "" => format!("{command}\r\n"),
            _ => format!("{command} {argument}\r\n"),
        };
        self.0.write_all(line.as_bytes()).await?;
        self.0.flush().await?;
        self.read_status().await
    }

    async fn read_status(&mut self) -> io::Result<Answer> {
        let mut line = Vec::new();
        self.read_chunk(&mut line).await?;
        if !line.ends_with(b"\n") {
            Err(invalid("its answer is cut short or too long"))
        } else if let Some(text) = line.strip_prefix(b"-ERR") {
            Ok(Err(String::from_utf8_lossy(text).trim().into()))
        } else if line.starts_with(b"+OK") {
            Ok(Ok(()))
        } else {
            Err(invalid("it does not speak POP3"))
        }
    }

    /// Reads the lines up to a lone dot, and undoes their dot-stuffing.
    ///
    /// If they pass `max_bytes`, they are still read to the end, and the result is `None`.
    async fn read_multiline(&mut self, max_bytes: usize) -> io::Result<Option<Vec<u8>>> {
        let mut text = Some(Vec::new());
        let mut chunk = Vec::new();
        let mut is_line_start = true;
        let mut is_after_cr = false;
        loop {
            self.read_chunk(&mut chunk).await?;
            let content = match chunk.strip_prefix(b".") {
                Some(b"\r\n") if is_line_start => return Ok(text),
                Some(unstuffed) if is_line_start => unstuffed,
                _ => &chunk,
            };
            match &mut text {
                Some(text) if text.len() + content.len() <= max_bytes => {
                    text.extend_from_slice(content)
                }
                _ => text = None,
            }
            // Only CRLF ends a line, and a chunk may have ended between the two.
            is_line_start = chunk.ends_with(b"\r\n") || (is_after_cr && chunk == b"\n");
            is_after_cr = chunk.ends_with(b"\r");
        }
    }

    /// Reads one line into `chunk`, or [`MAX_LINE_BYTES`] of a longer line.
    async fn read_chunk(&mut self, chunk: &mut Vec<u8>) -> io::Result<()> {
        chunk.clear();
        let mut limited = (&mut self.0).take(MAX_LINE_BYTES);
        let length = limited.read_until(b'\n', chunk).await?;
        if length == 0 {
            return Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "it closed the connection",
            ));
        }
        Ok(())
    }
}

/// Whether the server has answered `[AUTH]`. The error's kind alone cannot tell, since a firewall's
/// rule also causes `PermissionDenied`.
pub(super) fn is_wrong_login(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied
        && error.get_ref().is_some_and(|cause| cause.is::<Refusal>())
}

#[derive(Debug, thiserror::Error)]
#[error("it refused {what} with {}", Quoted(text))]
struct Refusal {
    what: String,
    text: String,
}

/// Makes the error for an `-ERR`. Its kind says what to do: `ResourceBusy` will pass, and
/// `PermissionDenied` must not be tried again.
fn refused(what: &str, text: &str) -> io::Error {
    let refusal = Refusal {
        what: what.into(),
        text: text.into(),
    };
    io::Error::new(kind_of_refusal(text), refusal)
}

/// Classifies a refusal by its response code (RFC 2449 and RFC 3206), or by its words if it has no
/// code.
fn kind_of_refusal(text: &str) -> ErrorKind {
    let text = text.to_ascii_lowercase();
    if let Some(code) = text.strip_prefix('[') {
        return match code.split(['/', ']']).next() {
            Some("in-use" | "login-delay") => ErrorKind::ResourceBusy,
            Some("auth") => ErrorKind::PermissionDenied,
            _ if code.starts_with("sys/temp") && mentions_lock(code) => ErrorKind::ResourceBusy,
            _ => ErrorKind::Other,
        };
    }
    if mentions_lock(&text) {
        return ErrorKind::ResourceBusy;
    }
    ErrorKind::Other
}

/// Whether the text says that the mailbox is locked. "maildrop already locked" of RFC 1939 does,
/// and "account locked" and "blocked" do not.
fn mentions_lock(text: &str) -> bool {
    let words = || text.split(|letter: char| !letter.is_ascii_alphabetic());
    words().any(|word| word.starts_with("lock")) && !words().any(|word| word == "account")
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use tokio::io::{Join, join};

    use super::*;

    /// A session with a server that says `script`, `step` bytes at a time.
    fn session(script: &[u8], step: usize) -> Pop3<Join<&[u8], Vec<u8>>> {
        Pop3(BufReader::with_capacity(step, join(script, Vec::new())))
    }

    fn run<T>(step: impl Future<Output = T>) -> T {
        step.now_or_never().unwrap()
    }

    fn line() -> impl Strategy<Value = Vec<u8>> {
        let long = (8189..8194usize).prop_map(|length| vec![b'.'; length]);
        let short = vec(prop::sample::select(b"..\r\n+-x\xff".to_vec()), 0..6);
        prop_oneof![1 => long, 8 => short].prop_filter("a line holds no CRLF", |line| {
            !line.windows(2).any(|pair| pair == b"\r\n")
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_stuffed_mail_comes_back_exactly_and_never_cut(
            lines in vec(line(), 0..8),
            step in 1..50usize,
            cut: usize,
        ) {
            let mut mail = Vec::new();
            let mut answer = b"+OK follows\r\n".to_vec();
            for line in &lines {
                let line = [line, &b"\r\n"[..]].concat();
                if line.starts_with(b".") {
                    answer.push(b'.');
                }
                answer.extend(&line);
                mail.extend(&line);
            }
            answer.extend(b".\r\n");

            let script = [&answer[..], &answer, b"+OK\r\n"].concat();
            let mut whole = session(&script, step);
            let at_limit = run(whole.retrieve(1, mail.len())).unwrap();
            prop_assert_eq!(at_limit, Ok(Some(mail.clone())));
            let past_limit = run(whole.retrieve(1, mail.len().saturating_sub(1))).unwrap();
            prop_assert_eq!(past_limit.unwrap().is_some(), mail.is_empty());
            prop_assert!(run(whole.quit()).is_ok());

            let mut cut_short = session(&answer[..cut % answer.len()], step);
            prop_assert!(run(cut_short.retrieve(1, usize::MAX)).is_err());
        }

        #[test]
        fn only_plus_ok_is_a_success(
            noise in vec(prop::sample::select(b"+OK-ER \r\n".to_vec()), 0..8),
        ) {
            let is_ok_line = noise.starts_with(b"+OK") && noise.contains(&b'\n');
            prop_assert_eq!(run(session(&noise, 3).quit()).is_ok(), is_ok_line);
        }
    }

    #[test]
    fn the_session_outlasts_a_mail_that_is_refused() {
        let mut session = session(b"-ERR unreadable\r\n-ERR kept\r\n+OK\r\n", 64);
        assert_eq!(
            run(session.retrieve(1, 100)).unwrap(),
            Err("unreadable".into())
        );
        assert_eq!(run(session.delete(2)).unwrap(), Err("kept".into()));
        run(session.quit()).unwrap();
    }

    #[test]
    fn a_refusal_is_judged_by_its_code_before_its_words() {
        for (text, kind) in [
            (
                "[IN-USE] Do you have another session?",
                ErrorKind::ResourceBusy,
            ),
            ("[LOGIN-DELAY] wait", ErrorKind::ResourceBusy),
            (
                "[SYS/TEMP] cannot lock the mailbox",
                ErrorKind::ResourceBusy,
            ),
            ("maildrop already locked", ErrorKind::ResourceBusy),
            ("[AUTH] Account is blocked", ErrorKind::PermissionDenied),
            (
                "[auth/more] locked, and not [IN-USE]",
                ErrorKind::PermissionDenied,
            ),
            ("[SYS/PERM] no lock folder", ErrorKind::Other),
            ("Account locked", ErrorKind::Other),
            ("you are blocked", ErrorKind::Other),
        ] {
            assert_eq!(kind_of_refusal(text), kind, "{text}");
        }
    }

    #[test]
    fn the_optional_commands_may_be_missing() {
        let mut plain = session(
            b"-ERR what\r\n+OK\r\n1 120\r\n3 200\r\n.\r\n-ERR what\r\n",
            64,
        );
        let entries = [1, 3].map(|number| ListEntry { number, id: None });
        assert_eq!(run(plain.list()).unwrap(), entries);
        assert_eq!(run(plain.head(1)).unwrap(), None);
        assert_eq!(plain.0.get_ref().writer(), b"UIDL\r\nLIST\r\nTOP 1 0\r\n");
    }

    #[test]
    fn a_refused_login_is_named_without_the_password_which_cannot_add_a_command() {
        let error = run(session(b"+OK\r\n-ERR [AUTH] no\r\n", 64).log_in("ann", "hunter2"))
            .unwrap_err()
            .to_string();
        assert_eq!(error, r#"it refused PASS with "[AUTH] no""#);
        let mut injected = session(b"+OK\r\n+OK\r\n", 64);
        assert!(run(injected.log_in("ann", "x\r\nDELE 1")).is_err());
        assert_eq!(injected.0.get_ref().writer(), b"USER ann\r\n");
    }
}
