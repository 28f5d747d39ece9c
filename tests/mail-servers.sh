#!/usr/bin/env bash
# Runs OpenSMTPD and Dovecot on one loopback address until this is killed: mail-servers.sh FOLDER ADDRESS
# All mail is delivered to FOLDER/mail/USER and never relayed. FOLDER has host.pem and host.key. It needs root.
set -euo pipefail
[[ $$ == 1 ]] || exec unshare --mount --pid --fork --kill-child "$0" "$@"
folder=$1 address=$2
chmod 755 "$folder"
install -d -o nobody "$folder/mail"
# OpenSMTPD's queue and control socket have fixed paths.
mount -t tmpfs -o mode=755 spool /var/spool
install -d -m 711 /var/spool/smtpd
mount -t tmpfs -o mode=755 sockets /run

cat >"$folder/dovecot.conf" <<END
protocols = pop3 submission
hostname = mail.test
submission_relay_host = $address
submission_relay_port = 10025
listen = $address
log_path = /dev/stderr
state_dir = /run/dovecot-state
ssl_cert = <$folder/host.pem
ssl_key = <$folder/host.key
disable_plaintext_auth = no
auth_failure_delay = 0
pop3_lock_session = yes
mail_location = maildir:$folder/mail/%u
passdb {
  driver = static
  args = password=secret
}
userdb {
  driver = static
  args = uid=nobody gid=nogroup home=$folder/mail/%u
}
service pop3-login {
  inet_listener pop3 {
    port = 10110
  }
  inet_listener pop3s {
    port = 10995
  }
}
# TLS fails in Debian 12's OpenSMTPD, so Dovecot stands in front of it for TLS and logins.
service submission-login {
  inet_listener submission {
    port = 10587
  }
  inet_listener submissions {
    port = 10465
    ssl = yes
  }
}
END
cat >"$folder/smtpd.conf" <<END
table users { "@" = "nobody" }
listen on $address port 10025 hostname "mail.test" no-dsn
action "keep" maildir "$folder/mail/%{rcpt.user}" virtual <users>
match from any for domain "mail.test" action "keep"
END
dovecot -F -c "$folder/dovecot.conf" &
smtpd -d -f "$folder/smtpd.conf" &
wait -n
