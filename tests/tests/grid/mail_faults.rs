//! Mail servers that rewrite, refuse or stall, played by a mock with one mailbox.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const FOOTER: &str = "-- \r\nScanned by the caf\u{e9}'s relay\r\n";

/// Turns a body into the last lines of a head, and a new body.
type Rewrite = fn(&str) -> String;

#[derive(Default)]
struct Behaviour {
    rewrite: Option<Rewrite>,
    /// The answers to the next logins. After them it accepts.
    refusals: Vec<&'static str>,
    never_confirms: bool,
    logins: usize,
    last_number: usize,
    mails: BTreeMap<usize, String>,
}

#[derive(Clone, Default)]
struct Mock(Arc<Mutex<Behaviour>>);

impl Mock {
    async fn start() -> (Self, Mail) {
        let mock = Self::default();
        let smtp = mock.listen(Self::serve_smtp).await;
        let pop3 = mock.listen(Self::serve_pop3).await.login("ann", "secret");
        let mail = Mail::new("ann@mail.test", smtp, pop3);
        (mock, mail.poll_every(Duration::from_millis(20)))
    }

    async fn listen<F: Future<Output = Option<()>> + Send + 'static>(
        &self,
        serve: fn(Self, BufReader<TcpStream>) -> F,
    ) -> MailServer {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = MailServer::plaintext("127.0.0.1", listener.local_addr().unwrap().port());
        let mock = self.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(mock.clone(), BufReader::new(stream)));
            }
        });
        server
    }

    async fn serve_smtp(self, mut stream: BufReader<TcpStream>) -> Option<()> {
        let mut answer = "220 ready\r\n";
        loop {
            if exchange(&mut stream, answer).await? == "DATA" {
                let mut mail = String::new();
                let mut line = exchange(&mut stream, "354 go on\r\n").await?;
                while line != "." {
                    mail += &format!("{line}\r\n");
                    line = exchange(&mut stream, "").await?;
                }
                if self.0.lock().never_confirms {
                    std::future::pending::<()>().await;
                }
                self.store(&mail);
            }
            answer = "250 ok\r\n";
        }
    }

    fn store(&self, mail: &str) {
        let mut server = self.0.lock();
        let (head, body) = mail.split_once("\r\n\r\n").unwrap();
        let head = head.lines().filter(|line| !line.starts_with("Content-"));
        let head: String = head.map(|line| format!("{line}\r\n")).collect();
        let rest = server.rewrite.unwrap_or(seven_bit)(body);
        server.last_number += 1;
        let number = server.last_number;
        server.mails.insert(number, head + &rest);
    }

    async fn serve_pop3(self, mut stream: BufReader<TcpStream>) -> Option<()> {
        let mut answer = "+OK ready\r\n".to_owned();
        loop {
            let line = exchange(&mut stream, &answer).await?;
            answer = self.answer_pop3(&line);
        }
    }

    fn answer_pop3(&self, line: &str) -> String {
        let mut server = self.0.lock();
        match line.split_once(' ').unwrap_or((line, "")) {
            ("PASS", _) => {
                server.logins += 1;
                if let Some(refusal) = server.refusals.pop() {
                    return format!("-ERR {refusal}\r\n");
                }
            }
            ("UIDL", _) => {
                let ids = server
                    .mails
                    .keys()
                    .map(|number| format!("{number} id{number}\r\n"));
                return format!("+OK\r\n{}.\r\n", ids.collect::<String>());
            }
            ("TOP", _) => return "-ERR unknown\r\n".into(),
            ("RETR", number) => {
                return format!("+OK\r\n{}.\r\n", server.mails[&number.parse().unwrap()]);
            }
            ("DELE", number) => {
                server.mails.remove(&number.parse().unwrap());
            }
            _ => {}
        }
        "+OK\r\n".into()
    }
}

/// Says `text`, and reads the next line.
async fn exchange(stream: &mut BufReader<TcpStream>, text: &str) -> Option<String> {
    stream.write_all(text.as_bytes()).await.ok()?;
    stream.lines().next_line().await.ok()?
}

fn seven_bit(body: &str) -> String {
    format!("Content-Transfer-Encoding: 7bit\r\n\r\n{body}")
}

fn quoted_printable(body: &str) -> String {
    let text = format!("{body}{FOOTER}")
        .replace('=', "=3D")
        .replace('\u{e9}', "=C3=A9");
    let text = text.replace("BEGIN SSS", "BEGIN=\r\n=20SSS");
    format!("Content-Transfer-Encoding: Quoted-Printable\r\n\r\n{text}")
}

fn base64(body: &str) -> String {
    let text = format!("{body}{FOOTER}");
    let lines = text
        .as_bytes()
        .chunks(57)
        .map(|line| STANDARD.encode(line) + "\r\n");
    format!(
        "Content-Transfer-Encoding: base64\r\n\r\n{}",
        lines.collect::<String>()
    )
}

fn multipart(body: &str) -> String {
    let head = "MIME-Version: 1.0\r\nContent-Type: multipart/mixed;\r\n boundary=\"cut\"\r\n";
    format!(
        "{head}\r\n--cut\r\n\r\nA banner\r\n--cut\r\n{}--cut--\r\n",
        base64(body)
    )
}

/// A sender, and a receiver whose mailbox is the mock's. The sender never looks into it.
async fn pair(testbed: &Testbed, mail: &Mail) -> [Grid; 2] {
    let never_reads = mail.clone().poll_every(ONE_HOUR);
    let receiver = testbed.builder().mail(mail.clone()).join().await.unwrap();
    let sender = testbed.builder().mail(never_reads).join().await.unwrap();
    [sender, receiver]
}

#[test]
fn mail_arrives_in_whatever_transfer_encoding_a_relay_has_put_it() {
    Testbed::run(Transport::Udp, async |testbed| {
        let (mock, mail) = Mock::start().await;
        let [sender, receiver] = pair(testbed, &mail).await;
        for rewrite in [seven_bit, quoted_printable, base64, multipart] {
            mock.0.lock().rewrite = Some(rewrite);
            // These have each kind of padding.
            for text in (200..203).map(|length| "x".repeat(length)) {
                sender.send(receiver.rank(), &text).await.unwrap();
                assert_eq!(next::<String>(&receiver).await, text);
            }
        }
        until(|| mock.0.lock().mails.is_empty()).await;
    });
}

#[test]
fn a_refused_login_is_tried_once_and_a_busy_mailbox_again() {
    Testbed::run(Transport::Udp, async |testbed| {
        for refusal in [
            "[AUTH] Account is blocked",
            "[AUTH] locked",
            "You are blocked",
        ] {
            let (mock, mail) = Mock::start().await;
            mock.0.lock().refusals = vec![refusal];
            let error = testbed.builder().mail(mail).join().await.unwrap_err();
            assert!(error.to_string().contains(refusal), "{error}");
            assert_eq!(mock.0.lock().logins, 1);
        }
        let (mock, mail) = Mock::start().await;
        mock.0.lock().refusals = vec!["[IN-USE] busy", "maildrop already locked"];
        testbed
            .builder()
            .mail(mail.poll_every(ONE_HOUR))
            .join()
            .await
            .unwrap();
        assert_eq!(mock.0.lock().logins, 3);
    });
}

#[test]
fn a_login_that_is_refused_later_is_not_repeated_and_puts_the_participant_out() {
    Testbed::run(Transport::Udp, async |testbed| {
        let (mock, mail) = Mock::start().await;
        let builder = testbed.builder().mail(mail);
        let grid = builder.clone().join().await.unwrap();
        mock.0.lock().refusals = vec!["never asked for", "[AUTH] expired", "[SYS/TEMP] later"];
        assert!(
            matches!(grid.receive().await, Err(Error::Out { reason, .. }) if reason.contains("login"))
        );
        assert_eq!(mock.0.lock().refusals.pop(), Some("never asked for"));

        // Once the login works again, so does joining.
        builder.join().await.unwrap().flush().await.unwrap();
    });
}

#[test]
fn a_send_by_mail_returns_by_its_timeout() {
    Testbed::run(Transport::Udp, async |testbed| {
        let (mock, mail) = Mock::start().await;
        let [sender, receiver] = pair(testbed, &mail).await;
        mock.0.lock().never_confirms = true;
        let hasty = sender.with_timeout(Duration::from_millis(200));
        assert!(matches!(
            hasty.send(receiver.rank(), "task").await,
            Err(Error::TimedOut(_))
        ));
    });
}
