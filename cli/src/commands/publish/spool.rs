//! A folder in which events wait for the event manager.
//!
//! Each file has the events of one component from one call, and is published whole. Its name gives
//! its place in the order, its size, its number of events, and a producer id of its own, under
//! which a repeat after a crash is stored only once.
//!
//! Whoever adds a file locks the folder for that moment. Whoever sends locks its subfolder
//! `refused`. So the users that share a spool need no lock files, and a slow send holds no call up.

use std::convert::Infallible;
use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::fs::OFlags;
use sss_schemas::{Quoted, limits, reply};
use sss_wire::{Client, Error, Event};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::output::note;

const MAX_FILES: usize = 50_000;
const MAX_BYTES: usize = 256 << 20;
const MAX_REFUSED_FILES: usize = 1000;
const REFUSED: &str = "refused";
const DRAFT: &str = "draft";
const LOCK_PAUSE: Duration = Duration::from_millis(10);

const RESEND_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Spool {
    folder: PathBuf,
    max_files: usize,
    published: AtomicU64,
}

/// What the name of a file says.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    number: u64,
    bytes: usize,
    /// For a notice of lost events, how many those are.
    events: u64,
    producer: String,
}

/// How sending went.
#[derive(Default)]
struct Sent {
    refused: Vec<Entry>,
    /// Why events are still waiting, if any are.
    obstacle: Option<String>,
}

impl Spool {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let create = || {
            fs::create_dir_all(folder)?;
            match fs::create_dir(folder.join(REFUSED)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                // Whoever may use the spool may use this too, whatever the umask.
                created => created.and_then(|()| {
                    fs::set_permissions(folder.join(REFUSED), folder.metadata()?.permissions())
                }),
            }
        };
        create().with_context(|| format!("cannot use {} as a spool", folder.display()))?;
        Ok(Self {
            folder: folder.into(),
            max_files: MAX_FILES,
            published: AtomicU64::default(),
        })
    }

    /// Stores `events` on the disk, each with the present time unless it has one.
    pub(super) fn add(&self, events: &[Event]) -> Result<Vec<Entry>> {
        let now = sss_schemas::format_time(jiff::Timestamp::now());
        let mut parts = Vec::new();
        for part in events.chunk_by(|one, next| one.component() == next.component()) {
            let mut text = String::new();
            for event in part {
                event
                    .clone()
                    .with_time(event.time().unwrap_or(&now))
                    .write(&mut text)?;
            }
            parts.push((text, part.len() as u64));
        }
        self.store(&parts)
            .with_context(|| format!("cannot write to the spool {}", self.folder.display()))
    }

    /// How many events this process has published from it, whoever added them.
    pub(super) fn published(&self) -> u64 {
        self.published.load(Ordering::Relaxed)
    }

    /// Sends after each notice of new events, and again for as long as any are left.
    pub(super) async fn keep_sending(&self, client: &Client, added: &Notify) -> Infallible {
        loop {
            let obstacle = match self.send(client).await {
                Ok(sent) => sent.obstacle,
                Err(error) => Some(format!("{error:#}")),
            };
            match obstacle {
                Some(obstacle) => {
                    sss_net::warn_throttled!("events wait in the spool: {obstacle}");
                    sleep(RESEND_PAUSE).await;
                }
                None => added.notified().await,
            }
        }
    }

    /// Sends once, and says if events are left. Returns the files that were refused.
    pub(super) async fn send_and_report(&self, client: &Client) -> Result<Vec<Entry>> {
        let sent = self.send(client).await?;
        if let Some(obstacle) = &sent.obstacle {
            note(format_args!(
                "events wait in {}: {obstacle}",
                self.folder.display()
            ));
        }
        Ok(sent.refused)
    }

    /// Publishes all that waits, oldest first. It stops when the event manager does not answer.
    ///
    /// It is safe to cancel.
    async fn send(&self, client: &Client) -> Result<Sent> {
        let unusable =
            |error: io::Error| anyhow!("cannot use the spool {}: {error}", self.folder.display());
        let mut sent = Sent::default();
        let Some(_lock) = self
            .lock_sending(client.timeout())
            .await
            .map_err(unusable)?
        else {
            sent.obstacle = Some("another call is sending them".into());
            return Ok(sent);
        };
        loop {
            let waiting = entries_in(&self.folder).map_err(unusable)?;
            if waiting.is_empty() {
                return Ok(sent);
            }
            for entry in waiting {
                let path = self.folder.join(entry.name());
                let outcome = match read(&path) {
                    Ok(events) => client.publish_batch(&entry.producer, 1, &events).await,
                    // It has made room for a newer one.
                    Err(error) if error.kind() == ErrorKind::NotFound => break,
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                        return Err(unusable(error));
                    }
                    Err(error) => Err(sss_wire::Refusal::invalid(format!(
                        "it cannot be read: {error}"
                    ))
                    .into()),
                };
                match outcome {
                    Ok(()) => {
                        self.published.fetch_add(entry.events, Ordering::Relaxed);
                        remove(&path).map_err(unusable)?;
                    }
                    Err(error) if error.is_transient_or_unknown() => {
                        sent.obstacle = Some(error.to_string());
                        return Ok(sent);
                    }
                    Err(Error::Refused(refusal)) => {
                        let aside = self.move_aside(&entry).map_err(unusable)?;
                        note(format_args!(
                            "the events in {} were refused: {refusal}",
                            aside.display()
                        ));
                        sent.refused.push(entry);
                    }
                    Err(error) => return Err(error).context("the events stay in the spool"),
                }
            }
        }
    }

    fn store(&self, parts: &[(String, u64)]) -> io::Result<Vec<Entry>> {
        let folder = File::open(&self.folder)?;
        folder.lock()?;
        let mut waiting = entries_in(&self.folder)?;
        let mut added = Vec::new();
        for (text, events) in parts {
            let number = waiting.last().map_or(0, |last| last.number + 1);
            let entry = self.write(number, text, *events)?;
            waiting.push(entry.clone());
            added.push(entry);
        }
        self.drop_oldest(&waiting)?;
        folder.sync_all()?;
        Ok(added)
    }

    /// Past the bounds, one notice takes the place of the oldest files. The newest say what is true now.
    fn drop_oldest(&self, waiting: &[Entry]) -> io::Result<()> {
        let mut bytes: usize = waiting.iter().map(|entry| entry.bytes).sum();
        if waiting.len() <= self.max_files && bytes <= MAX_BYTES {
            return Ok(());
        }
        let mut count = 0;
        while waiting.len() - count >= self.max_files || bytes > MAX_BYTES {
            bytes -= waiting[count].bytes;
            count += 1;
        }
        let dropped = &waiting[..count];
        let lost: u64 = dropped.iter().map(|entry| entry.events).sum();
        // Under access rules, only a name that the callers use is sure to be allowed.
        let mut components = waiting
            .iter()
            .filter_map(|entry| component_in(&self.folder.join(entry.name())));
        let notice = Event::new(
            components.next().unwrap_or("sss-ctl".into()),
            Event::LOST,
            lost.to_string(),
        )
        .with_time(sss_schemas::format_time(jiff::Timestamp::now()))
        .with_body(format!(
            "the spool {} was full",
            Quoted(&self.folder.to_string_lossy())
        ));
        let mut text = String::new();
        notice.write(&mut text).map_err(io::Error::other)?;
        self.write(dropped[0].number, &text, lost)?;
        note(format_args!(
            "the spool is full, so its {lost} oldest events are lost"
        ));
        dropped
            .iter()
            .try_for_each(|entry| remove(&self.folder.join(entry.name())))
    }

    fn write(&self, number: u64, text: &str, events: u64) -> io::Result<Entry> {
        let entry = Entry {
            number,
            bytes: text.len(),
            events,
            producer: format!("{:032x}", rand::random::<u128>()),
        };
        let draft = self.folder.join(DRAFT);
        remove(&draft)?;
        let mut file = File::options().write(true).create_new(true).open(&draft)?;
        // Another member of the folder's group may be the one to send it.
        file.set_permissions(Permissions::from_mode(0o640))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, self.folder.join(entry.name()))?;
        Ok(entry)
    }

    fn move_aside(&self, entry: &Entry) -> io::Result<PathBuf> {
        let refused = self.folder.join(REFUSED);
        let earlier = entries_in(&refused)?;
        let number = earlier.last().map_or(0, |last| last.number + 1);
        let mut bytes = entry.bytes;
        for (newer, old) in earlier.iter().rev().enumerate() {
            bytes += old.bytes;
            if newer + 1 >= MAX_REFUSED_FILES || bytes > MAX_BYTES {
                remove(&refused.join(old.name()))?;
            }
        }
        let aside = refused.join(
            Entry {
                number,
                ..entry.clone()
            }
            .name(),
        );
        fs::rename(self.folder.join(entry.name()), &aside)?;
        Ok(aside)
    }

    async fn lock_sending(&self, time: Duration) -> io::Result<Option<File>> {
        let deadline = Instant::now() + time;
        let lock = open_no_link(&self.folder.join(REFUSED))?;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Some(lock)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    sleep(LOCK_PAUSE).await
                }
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }
}

impl Entry {
    fn name(&self) -> String {
        let Self {
            number,
            bytes,
            events,
            producer,
        } = self;
        format!("{number:012}-{bytes}-{events}-{producer}.xml")
    }

    fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_suffix(".xml")?.split('-');
        let entry = Self {
            number: parts
                .next()?
                .parse::<u64>()
                .ok()
                .filter(|number| *number < 1 << 62)?,
            bytes: parts.next()?.parse::<u32>().ok()? as usize,
            events: parts.next()?.parse::<u32>().ok()?.into(),
            producer: parts.next()?.into(),
        };
        (entry.name() == name).then_some(entry)
    }
}

/// In order. Other files are left alone.
fn entries_in(folder: &Path) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for file in fs::read_dir(folder)? {
        entries.extend(file?.file_name().to_str().and_then(Entry::parse));
    }
    entries.sort();
    Ok(entries)
}

/// Root may use a spool that others can write to.
fn open_no_link(path: &Path) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
    File::options()
        .read(true)
        .custom_flags(flags.bits() as i32)
        .open(path)
}

fn read(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    open_no_link(path)?
        .take(limits::MESSAGE_BYTES as u64)
        .read_to_string(&mut text)?;
    Ok(text)
}

fn component_in(path: &Path) -> Option<String> {
    let events = reply::listed_events(&format!("<events>{}</events>", read(path).ok()?)).ok()?;
    Some(events.first()?.component().into())
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_spool_keeps_the_newest_events_and_one_notice_of_the_others() {
        let folder = tempfile::tempdir().unwrap();
        let spool = Spool {
            max_files: 3,
            ..Spool::open(folder.path()).unwrap()
        };
        for job in 1..=10 {
            spool
                .add(&[Event::new("slurm", "job-ended", job.to_string())])
                .unwrap();
        }
        let texts: String = entries_in(folder.path())
            .unwrap()
            .iter()
            .map(|entry| read(&folder.path().join(entry.name())).unwrap())
            .collect();
        let events = reply::listed_events(&format!("<events>{texts}</events>")).unwrap();
        let kept: Vec<_> = events
            .iter()
            .map(|event| [event.component(), event.msg(), event.data()].join(" "))
            .collect();
        assert_eq!(
            kept,
            [
                "slurm events-lost 8",
                "slurm job-ended 9",
                "slurm job-ended 10"
            ]
        );
    }
}
