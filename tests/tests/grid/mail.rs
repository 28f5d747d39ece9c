//! What only mail has: TLS, logins, and a mailbox that is shared with others.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::support::*;

fn mails(testbed: &Testbed, user: &str) -> Vec<String> {
    let folders = ["new", "cur"]
        .into_iter()
        .flat_map(|part| fs::read_dir(testbed.cluster.folder().join("mail").join(user).join(part)));
    folders
        .flatten()
        .flatten()
        .flat_map(|file| fs::read_to_string(file.path()))
        .collect()
}

fn post(testbed: &Testbed, user: &str, mail: &str) {
    let mut server = BufReader::new(TcpStream::connect((testbed.mail_host(), 10025)).unwrap());
    let recipient = format!("RCPT TO:<{user}@mail.test>");
    let data = format!("{}\r\n.", mail.trim_end().replace('\n', "\r\n"));
    for line in [
        "HELO test",
        "MAIL FROM:<ann@mail.test>",
        &recipient,
        "DATA",
        &data,
        "QUIT",
    ] {
        let mut answer = String::new();
        server.read_line(&mut answer).unwrap();
        assert!(answer.starts_with(['2', '3']), "{answer}");
        write!(server.get_mut(), "{line}\r\n").unwrap();
    }
}

/// The server admits one session at a time to a mailbox.
fn lock_mailbox(testbed: &Testbed, user: &str) -> TcpStream {
    let mut server = TcpStream::connect((testbed.mail_host(), 10110)).unwrap();
    write!(server, "USER {user}\r\nPASS secret\r\n").unwrap();
    for answer in BufReader::new(&server).lines().take(3).map(Result::unwrap) {
        assert!(answer.starts_with("+OK"), "{answer}");
    }
    server
}

#[test]
#[ignore = "needs root, dovecot-pop3d and opensmtpd"]
fn both_kinds_of_tls_work_and_a_wrong_authority_or_password_fails_the_join() {
    Testbed::run(Transport::Mail, async |testbed| {
        let host = testbed.mail_host();
        let authority = testbed.cluster.folder().join("ca.pem");
        let with = |user: &str, smtp: MailServer, pop3: MailServer, password| {
            let mail = Mail::new(
                format!("{user}@mail.test"),
                smtp.login(user, "secret"),
                pop3.login(user, password),
            );
            testbed
                .builder()
                .mail(mail.poll_every(Duration::from_millis(150)))
        };
        let [smtps, pop3s] = [10465, 10995].map(|port| MailServer::tls(&host, port));
        let [smtp, pop3] =
            [10587, 10110].map(|port| MailServer::starttls(&host, port).ca_file(&authority));
        let direct = with(
            "ann",
            smtps.clone().ca_file(&authority),
            pop3s.clone().ca_file(&authority),
            "secret",
        );
        let [ann, bob] =
            join_all([direct, with("bob", smtp.clone(), pop3.clone(), "secret")]).await;
        for (sender, receiver) in [(&ann, &bob), (&bob, &ann)] {
            sender.send(receiver.rank(), "private").await.unwrap();
            assert_eq!(next::<String>(receiver).await, "private");
        }
        for (builder, cause) in [
            (with("eve", smtps, pop3.clone(), "secret"), "SMTP server"),
            (with("eve", smtp.clone(), pop3s, "secret"), "UnknownIssuer"),
            (with("eve", smtp, pop3, "hunter2"), "refused PASS"),
        ] {
            let error = builder.join().await.unwrap_err().to_string();
            assert!(
                error.contains(cause) && !error.contains("hunter2"),
                "{error}"
            );
        }
    });
}

#[test]
#[ignore = "needs root, dovecot-pop3d and opensmtpd"]
fn only_what_was_queued_is_deleted_from_a_shared_mailbox() {
    Testbed::run(Transport::Mail, async |testbed| {
        let station = Station::separate();
        let idle = testbed
            .builder()
            .mail(testbed.mail("shared").poll_every(Duration::from_secs(3600)))
            .join()
            .await
            .unwrap();
        let receiver = testbed
            .builder()
            .station(&station)
            .mail(testbed.mail("shared"))
            .join()
            .await
            .unwrap();
        let sender = testbed.builder().join().await.unwrap();
        until(|| receiver.destination_count() == 2 && mails(testbed, "shared").len() == 2).await;

        // This keeps the receiver from taking the mail before it is copied.
        let lock = lock_mailbox(testbed, "shared");
        let others = mails(testbed, "shared");
        sender.send(receiver.rank(), "once").await.unwrap();
        let mut real = None;
        sss_tests::eventually("it is delivered", || {
            real = mails(testbed, "shared")
                .into_iter()
                .find(|mail| !others.contains(mail));
            real.is_some()
        });
        drop(lock);
        // A mail that says where it was delivered would be taken for a loop.
        let real: String = real
            .unwrap()
            .lines()
            .filter(|line| !line.starts_with("Delivered-To"))
            .map(|line| format!("{line}\n"))
            .collect();
        assert!(
            real.contains("@mail.test>\n") && real.contains("\nMessage-ID: <"),
            "{real}"
        );
        let (head, body) = real.split_once("MESSAGE-----\n").unwrap();
        let forged = format!(
            "{head}MESSAGE-----\n{}{}{}",
            &body[..20],
            if &body[20..21] == "A" { "B" } else { "A" },
            &body[21..]
        );
        for mail in [
            "Subject: lunch\n\n..stuffed",
            &format!("Subject: bounced\n\n{real}"),
            &forged,
            &real,
        ] {
            post(testbed, "shared", mail);
        }
        assert_eq!(next::<String>(&receiver).await, "once");
        until(|| {
            station.dropped().replayed == 1
                && station.dropped().forged == 1
                && mails(testbed, "shared").len() == 5
        })
        .await;
        sender.send(receiver.rank(), "again").await.unwrap();
        assert_eq!(next::<String>(&receiver).await, "again");
        let left = mails(testbed, "shared");
        assert!(
            others.iter().all(|mail| left.contains(mail))
                && left.concat().contains("lunch")
                && left.concat().contains("bounced")
        );
        assert_eq!(
            (
                station.dropped().forged,
                station.dropped().foreign,
                idle.try_receive().unwrap().is_none()
            ),
            (1, 2, true)
        );
    });
}

#[test]
#[ignore = "needs root, dovecot-pop3d and opensmtpd"]
fn a_refused_recipient_is_a_failure_for_that_rank_alone_and_udp_still_reaches_it() {
    Testbed::run(Transport::Mail, async |testbed| {
        let [smtp, pop3] =
            [10025, 10110].map(|port| MailServer::plaintext(testbed.mail_host(), port));
        let root = testbed.builder().join().await.unwrap();
        let unreachable = testbed
            .builder()
            .mail(Mail::new(
                "bob@elsewhere.test",
                smtp,
                pop3.login("bob", "secret"),
            ))
            .join()
            .await
            .unwrap();
        let _reachable = testbed.builder().join().await.unwrap();
        root.wait_for(2).await.unwrap();
        let status = root.scatter("task").await.unwrap();
        assert_eq!(
            (
                status.failures().map(|(rank, _)| rank).collect(),
                status.missing().collect()
            ),
            (vec![1], vec![(2, 1)])
        );
        root.via(Transport::Udp).send(1, "task").await.unwrap();
        assert_eq!(
            unreachable.receive().await.unwrap().transport(),
            Transport::Udp
        );
    });
}

#[test]
#[ignore = "needs root, dovecot-pop3d and opensmtpd"]
fn mail_for_another_communicator_is_counted_once_and_left() {
    Testbed::run(Transport::Mail, async |testbed| {
        let station = Station::separate();
        let grid = testbed
            .builder()
            .station(&station)
            .mail(testbed.mail("ann"))
            .join()
            .await
            .unwrap();
        post(testbed, "ann", "X-SSS-Grid: 00000000000000ff\n\nfor others");
        until(|| station.dropped().foreign > 0).await;
        testbed
            .builder()
            .join()
            .await
            .unwrap()
            .send(0, "later")
            .await
            .unwrap();
        assert_eq!(
            (
                next::<String>(&grid).await.as_str(),
                station.dropped().foreign
            ),
            ("later", 1)
        );
        assert!(mails(testbed, "ann").concat().contains("for others"));
    });
}
