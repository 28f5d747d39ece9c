//! `--spool`: a folder in which events wait until the event manager has them.
//!
//! Each file has the events of one component from one call, and is published whole. Its name holds
//! its number in the order, its size, its count of events, and a producer id of its own. With that
//! id the event manager stores a file only once, even if it is sent again after a crash.
//!
//! Several processes and users may share a spool, under two locks. Adding files locks the folder
//! for that moment. Sending locks the subfolder `refused`. So no lock files are needed, and a slow
//! send never delays a process that only adds.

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

/// Past either of these two limits, the oldest files are dropped.
const MAX_FILES: usize = 50_000;
const MAX_BYTES: usize = 256 << 20;
const MAX_REFUSED_FILES: usize = 1000;
/// Where files that the event manager refused are kept for a person to look at.
const REFUSED_FOLDER: &str = "refused";
const TEMPORARY_FILE: &str = "draft";
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(10);

const RESEND_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Spool {
    folder: PathBuf,
    max_files: usize,
    published: AtomicU64,
}

/// One file of the spool, as its name describes it. Entries sort oldest first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    number: u64,
    bytes: usize,
    /// How many events it has. For a notice of lost events, how many were lost.
    events: u64,
    producer: String,
}

/// The contents of a file that is about to be added.
struct NewEntry {
    xml: String,
    events: u64,
}

/// The result of one attempt to send everything.
#[derive(Default)]
struct SendOutcome {
    refused: Vec<Entry>,
    /// Why events are still waiting, if any are.
    blocked_by: Option<String>,
}

impl Spool {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        let create = || {
            let refused = folder.join(REFUSED_FOLDER);
            fs::create_dir_all(folder)?;
            match fs::create_dir(&refused) {
                // Whoever may use the spool may use this folder too, whatever the umask.
                Ok(()) => fs::set_permissions(&refused, folder.metadata()?.permissions()),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                Err(error) => Err(error),
            }
        };
        create().with_context(|| format!("cannot use {} as a spool", folder.display()))?;
        Ok(Self {
            folder: folder.into(),
            max_files: MAX_FILES,
            published: AtomicU64::default(),
        })
    }

    /// Stores `events` on disk, and returns their files. An event with no time gets the present
    /// one.
    pub(super) fn add(&self, events: &[Event]) -> Result<Vec<Entry>> {
        let now = sss_schemas::format_time(jiff::Timestamp::now());
        let mut parts = Vec::new();
        for part in events.chunk_by(|event, next| event.component() == next.component()) {
            let mut text = String::new();
            for event in part {
                event
                    .clone()
                    .with_time(event.time().unwrap_or(&now))
                    .write(&mut text)?;
            }
            parts.push(NewEntry {
                xml: text,
                events: part.len() as u64,
            });
        }
        self.store(&parts)
            .with_context(|| format!("cannot write to the spool {}", self.folder.display()))
    }

    /// How many events this process has published from the spool, whoever added them.
    pub(super) fn published(&self) -> u64 {
        self.published.load(Ordering::Relaxed)
    }

    /// Sends whenever `added` is notified, and retries for as long as events are left.
    pub(super) async fn keep_sending(&self, client: &Client, added: &Notify) -> Infallible {
        loop {
            let blocked_by = match self.send(client).await {
                Ok(sent) => sent.blocked_by,
                Err(error) => Some(format!("{error:#}")),
            };
            match blocked_by {
                Some(blocked_by) => {
                    sss_net::warn_throttled!("events wait in the spool: {blocked_by}");
                    sleep(RESEND_INTERVAL).await;
                }
                None => added.notified().await,
            }
        }
    }

    /// Sends once, and prints a note if events are left. Returns the files that were refused.
    pub(super) async fn send_and_report(&self, client: &Client) -> Result<Vec<Entry>> {
        let sent = self.send(client).await?;
        if let Some(blocked_by) = &sent.blocked_by {
            note(format_args!(
                "events wait in {}: {blocked_by}",
                self.folder.display()
            ));
        }
        Ok(sent.refused)
    }

    /// Publishes all waiting files, oldest first. It stops when the event manager does not answer.
    ///
    /// This is cancel-safe.
    async fn send(&self, client: &Client) -> Result<SendOutcome> {
        let unusable =
            |error: io::Error| anyhow!("cannot use the spool {}: {error}", self.folder.display());
        let mut sent = SendOutcome::default();
        let lock = self
            .lock_sending(client.timeout())
            .await
            .map_err(unusable)?;
        let Some(_lock) = lock else {
            sent.blocked_by = Some("another call is sending them".into());
            return Ok(sent);
        };
        loop {
            let waiting = entries_in(&self.folder).map_err(unusable)?;
            if waiting.is_empty() {
                return Ok(sent);
            }
            for entry in waiting {
                let path = self.folder.join(entry.name());
                let outcome = match read_file(&path) {
                    Ok(events) => client.publish_batch(&entry.producer, 1, &events).await,
                    // Another process has dropped it from a full spool, so list the files again.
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
                        remove_if_present(&path).map_err(unusable)?;
                    }
                    Err(error) if error.is_transient_or_unknown() => {
                        sent.blocked_by = Some(error.to_string());
                        return Ok(sent);
                    }
                    Err(Error::Refused(refusal)) => {
                        let new_path = self.move_to_refused(&entry).map_err(unusable)?;
                        note(format_args!(
                            "the events in {} were refused: {refusal}",
                            new_path.display()
                        ));
                        sent.refused.push(entry);
                    }
                    Err(error) => return Err(error).context("the events stay in the spool"),
                }
            }
        }
    }

    /// Adds files after those that are waiting, under the folder's lock.
    fn store(&self, parts: &[NewEntry]) -> io::Result<Vec<Entry>> {
        let folder = File::open(&self.folder)?;
        folder.lock()?;
        let mut waiting = entries_in(&self.folder)?;
        let mut added = Vec::new();
        for part in parts {
            let number = waiting.last().map_or(0, |last| last.number + 1);
            let entry = self.write(number, &part.xml, part.events)?;
            waiting.push(entry.clone());
            added.push(entry);
        }
        self.drop_oldest(&waiting)?;
        folder.sync_all()?;
        Ok(added)
    }

    /// If the spool is over its limits, replaces the oldest files with one notice of lost events.
    /// The newest are kept, since they say what is true now.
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
        // Access rules may limit the component's name, so the notice borrows one that is in use.
        let mut components = waiting
            .iter()
            .filter_map(|entry| first_component_in(&self.folder.join(entry.name())));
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
        for entry in dropped {
            remove_if_present(&self.folder.join(entry.name()))?;
        }
        Ok(())
    }

    /// Writes one file under a temporary name, and gives it its real name once it is synced.
    fn write(&self, number: u64, text: &str, events: u64) -> io::Result<Entry> {
        let entry = Entry {
            number,
            bytes: text.len(),
            events,
            producer: format!("{:032x}", rand::random::<u128>()),
        };
        let temporary = self.folder.join(TEMPORARY_FILE);
        remove_if_present(&temporary)?;
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .open(&temporary)?;
        // Another member of the folder's group may be the one to send it.
        file.set_permissions(Permissions::from_mode(0o640))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(temporary, self.folder.join(entry.name()))?;
        Ok(entry)
    }

    /// Moves a file to the folder `refused`, and removes the oldest ones there that exceed the
    /// limits.
    fn move_to_refused(&self, entry: &Entry) -> io::Result<PathBuf> {
        let refused = self.folder.join(REFUSED_FOLDER);
        let earlier = entries_in(&refused)?;
        let number = earlier.last().map_or(0, |last| last.number + 1);
        let mut bytes = entry.bytes;
        for (newer_files, old) in earlier.iter().rev().enumerate() {
            bytes += old.bytes;
            if newer_files + 1 >= MAX_REFUSED_FILES || bytes > MAX_BYTES {
                remove_if_present(&refused.join(old.name()))?;
            }
        }
        let renumbered = Entry {
            number,
            ..entry.clone()
        };
        let new_path = refused.join(renumbered.name());
        fs::rename(self.folder.join(entry.name()), &new_path)?;
        Ok(new_path)
    }

    /// Takes the lock for sending, or returns `None` if another process keeps it for all of
    /// `timeout`.
    async fn lock_sending(&self, timeout: Duration) -> io::Result<Option<File>> {
        let deadline = Instant::now() + timeout;
        let lock = open_without_following(&self.folder.join(REFUSED_FOLDER))?;
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Some(lock)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    sleep(LOCK_RETRY_INTERVAL).await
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

    /// Returns `None` for any name that [`Entry::name`] would not give. The numbers are bounded, so
    /// that sums of them cannot overflow.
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

/// The spool files in `folder`, oldest first. Other files are ignored.
fn entries_in(folder: &Path) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for file in fs::read_dir(folder)? {
        entries.extend(file?.file_name().to_str().and_then(Entry::parse));
    }
    entries.sort();
    Ok(entries)
}

/// Opens a file without following a link or waiting at a named pipe, since root may use a spool
/// that others can write to.
fn open_without_following(path: &Path) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
    File::options()
        .read(true)
        .custom_flags(flags.bits() as i32)
        .open(path)
}

fn read_file(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    open_without_following(path)?
        .take(limits::MESSAGE_BYTES as u64)
        .read_to_string(&mut text)?;
    Ok(text)
}

fn first_component_in(path: &Path) -> Option<String> {
    let events =
        reply::listed_events(&format!("<events>{}</events>", read_file(path).ok()?)).ok()?;
    Some(events.first()?.component().into())
}

fn remove_if_present(path: &Path) -> io::Result<()> {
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
            .map(|entry| read_file(&folder.path().join(entry.name())).unwrap())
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
