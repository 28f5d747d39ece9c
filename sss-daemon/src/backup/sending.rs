//! The daemon's side: the backups that are under way.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use sss_schemas::xml::Reader;
use sss_wire::{Bytes, Refusal, Reply, Request};
use tokio::time::{Instant, sleep, timeout};

use super::pages::{self, Parts};
use crate::journal::image::Image;

/// Each transfer may hold a whole copy of the state, so a further one ends that which has been idle
/// longest.
const MAX_TRANSFERS: usize = 2;
/// A backup whose client has asked for nothing for this long is given up.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const IMAGE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Transfers {
    /// The transfer that was used last is at the back.
    all: Mutex<VecDeque<Transfer>>,
}

struct Transfer {
    id: u64,
    used: Instant,
    source: Arc<Mutex<Source>>,
}

struct Source {
    /// The first page turns this into `parts`, on a thread that may block.
    image: Option<Image>,
    parts: Parts,
    next_page: u64,
    /// The last page that was sent, in case the client asks for it again.
    last: Result<Bytes, Refusal>,
}

pub(crate) fn is_request(request: &Request) -> bool {
    request.body().starts_with(b"<get-backup")
}

impl Transfers {
    /// Answers a `<get-backup>`. `image` is awaited only if the request begins a backup.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        request: &Request,
        image: impl Future<Output = Result<Image, Refusal>>,
    ) -> Result<Reply, Refusal> {
        let text = request.text()?;
        let (_, root) = Reader::open(&text)?;
        let page = pages::number(&root, "page")?.unwrap_or(0);
        let id = match pages::number(&root, "id")? {
            Some(id) => id,
            None => {
                let busy = |_| Refusal::unavailable("the journal is busy; retry shortly");
                self.begin(timeout(IMAGE_TIMEOUT, image).await.map_err(busy)??)
            }
        };
        let source = self.find(id)?;
        let written = tokio::task::spawn_blocking(move || source.lock().page(id, page)).await;
        let reply = written.map_err(|_| Refusal::unavailable("the backup was cut short"))??;
        Ok(Reply::from(reply).repeatable())
    }

    fn begin(self: &Arc<Self>, image: Image) -> u64 {
        let id = rand::random();
        let source = Source {
            image: Some(image),
            parts: Box::new(std::iter::empty()),
            next_page: 0,
            last: Ok(Bytes::new()),
        };
        let mut all = self.all.lock();
        if all.len() == MAX_TRANSFERS {
            drop_off_thread(all.pop_front());
        }
        all.push_back(Transfer {
            id,
            used: Instant::now(),
            source: Arc::new(Mutex::new(source)),
        });
        tokio::spawn(end_when_idle(Arc::downgrade(self), id));
        id
    }

    fn find(&self, id: u64) -> Result<Arc<Mutex<Source>>, Refusal> {
        let mut all = self.all.lock();
        let index = all.iter().position(|transfer| transfer.id == id);
        let mut transfer = index.and_then(|index| all.remove(index)).ok_or_else(|| {
            Refusal::invalid(
                "this backup has been given up: the daemon restarted, another replica leads, \
                 or two newer backups have begun; start it again",
            )
        })?;
        transfer.used = Instant::now();
        let source = transfer.source.clone();
        all.push_back(transfer);
        Ok(source)
    }
}

impl Source {
    fn page(&mut self, id: u64, page: u64) -> Result<Bytes, Refusal> {
        if let Some(image) = self.image.take() {
            self.parts = pages::parts_of(image);
        }
        // A page that failed has used up some parts, so none may follow it.
        if page == self.next_page && self.last.is_ok() {
            self.last = pages::write(id, page, &mut self.parts).map(Bytes::from);
            self.next_page += 1;
        } else if self.next_page.checked_sub(1) != Some(page) {
            return Err(Refusal::invalid("ask for the pages of a backup in order"));
        }
        self.last.clone()
    }
}

async fn end_when_idle(transfers: Weak<Transfers>, id: u64) {
    loop {
        sleep(IDLE_TIMEOUT / 4).await;
        let Some(transfers) = transfers.upgrade() else {
            return;
        };
        let mut all = transfers.all.lock();
        match all.iter().position(|transfer| transfer.id == id) {
            Some(index) if all[index].used.elapsed() < IDLE_TIMEOUT => {}
            Some(index) => {
                drop_off_thread(all.remove(index));
                return;
            }
            None => return,
        }
    }
}

/// Freeing a copy of the state takes too long for the serving thread.
fn drop_off_thread(transfer: Option<Transfer>) {
    tokio::task::spawn_blocking(|| drop(transfer));
}
