//! The client's side: writing a state folder from the pages of a backup.

use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};
use sss_wire::{Client, RefusalKind};
use tokio::runtime::Handle;

use super::pages::{self, Part};
use crate::Daemon;
use crate::journal::{Format, create_folder};

const OUT_OF_ORDER: &str = "the parts of the backup are out of order";

/// The parts of one backup, which are fetched as they are needed.
struct Download<'a> {
    client: &'a Client,
    component: &'static str,
    progress: &'a dyn Fn(u64),
    id: Option<u64>,
    next_page: u64,
    page: Vec<u8>,
    /// How much of the page has been read.
    offset: usize,
}

/// Backs up the running daemon `D` into an empty `folder`, checks that, and says what it holds.
///
/// It blocks, so call it on a blocking thread of the runtime. `progress` gets the size of each
/// page.
pub fn take<D: Daemon>(client: &Client, folder: &Path, progress: &dyn Fn(u64)) -> Result<String> {
    let mut download = Download {
        client,
        component: D::NAME,
        progress,
        id: None,
        next_page: 0,
        page: Vec::new(),
        offset: 0,
    };
    let Part::Start {
        format,
        snapshot_bytes,
        entries,
    } = download.next_part()?
    else {
        bail!(OUT_OF_ORDER);
    };
    ensure!(
        format == Format::CURRENT,
        "its state has another format than this program knows; use the sss-ctl of its release"
    );
    let mut snapshot = Vec::new();
    while snapshot.len() < snapshot_bytes {
        let Part::Snapshot(piece) = download.next_part()? else {
            bail!(OUT_OF_ORDER);
        };
        snapshot.extend(piece);
    }
    let next_entry = || match download.next_part()? {
        Part::Entry(records) => Ok(records),
        _ => bail!(OUT_OF_ORDER),
    };
    create_folder(folder, D::NAME, &snapshot, entries, next_entry)?;
    drop(snapshot);

    let mut next_attachment = || match download.next_part()? {
        Part::Attachment(bytes) => Ok(Some(bytes)),
        Part::End => Ok(None),
        _ => bail!(OUT_OF_ORDER),
    };
    D::complete_backup(
        folder,
        &mut std::iter::from_fn(|| next_attachment().transpose()),
    )
}

impl Download<'_> {
    fn next_part(&mut self) -> Result<Part> {
        if self.offset == self.page.len() {
            self.fetch_page()?;
        }
        let (part, rest) = postcard::take_from_bytes(&self.page[self.offset..])
            .context("a page of the backup is unreadable")?;
        self.offset = self.page.len() - rest.len();
        Ok(part)
    }

    fn fetch_page(&mut self) -> Result<()> {
        let request = match self.id {
            Some(id) => format!(r#"<get-backup id="{id}" page="{}"/>"#, self.next_page),
            None => "<get-backup/>".to_owned(),
        };
        let asking = self.client.read_from_daemon(self.component, &request);
        let reply = match Handle::current().block_on(asking) {
            Err(error) if error.refusal_kind() == Some(&RefusalKind::UnknownCommand) => {
                bail!("it is too old to know \"backup\"; stop it, and copy its state folder")
            }
            reply => reply?,
        };
        let (id, page) = pages::read(str::from_utf8(&reply)?)?;
        (self.progress)(page.len() as u64);
        self.id = Some(id);
        self.next_page += 1;
        self.page = page;
        self.offset = 0;
        Ok(())
    }
}
