//! Deciding whether a peer may connect, and which endpoint gets its link.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::Bus;
use crate::core::{Core, Owner};
use crate::metrics::Applicant;
use crate::node::{Node, Role};
use crate::protocol::{Extension, Greeting, Hello, Welcome, check_url};
use crate::url::Url;
use crate::{Error, Properties, Result};

/// Connections that are still shaking hands. Others wait in the kernel's backlog.
pub(super) const MAX_NEWCOMERS: usize = 1024;
/// How long a peer waits for a server that is opening, or between two calls to `serve_once`,
/// before it is told to try again.
const ADOPTION_TIME: Duration = Duration::from_secs(2);

/// The endpoint that now has the link and its welcome, or else what to tell the peer.
pub(super) async fn admit(
    owner: &Arc<Core>,
    hello: Hello,
    applicant: Applicant,
    url: &Url,
) -> Result<(Arc<Core>, Welcome), Greeting> {
    check_url(&hello.url).map_err(Greeting::Declined)?;
    let properties = owner
        .shared
        .node()
        .properties
        .negotiate(hello.properties, url.scheme())
        .map_err(Greeting::Declined)?;
    let has_room = |node: &mut Node| {
        let attachments = &mut *owner.attachments.lock();
        attachments.adopters.retain(|adopter| !adopter.is_closed());
        match check_room(node, &hello) {
            _ if !attachments.adopters.is_empty() => Some(Ok(true)),
            Err(_) if attachments.has_adopted || !node.is_listening => None,
            room => Some(room.map(|()| false)),
        }
    };
    let room = tokio::time::timeout(ADOPTION_TIME, owner.shared.wait(has_room))
        .await
        .map_err(|_| Greeting::Later)?;
    let is_adopted = room.map_err(Greeting::Declined)?;
    owner
        .shared
        .metrics
        .authorize(&hello.url, applicant)
        .await
        .map_err(Greeting::Declined)?;

    if !is_adopted {
        let welcome = welcome(owner, properties, url).await?;
        let admitted = owner.shared.update(|node| {
            // Another peer may have come first, and fixed the properties.
            check_room(node, &hello)?;
            node.properties = node.properties.negotiate(properties, url.scheme())?;
            node.quota -= usize::from(node.quota != usize::MAX);
            node.add_link(hello.link, hello.url, hello.extension, true);
            Ok(())
        });
        return admitted
            .map(|()| (owner.clone(), welcome))
            .map_err(Greeting::Declined);
    }

    let core = Core::new(owner.shared.settings.clone(), properties);
    let child = Owner(core.clone());
    let identity = owner.shared.node().identity.clone();
    let listener = owner.attachments.lock().listener.clone();
    core.shared.update(|node| {
        node.open(Role::Server, Some(&identity));
        core.attach(url.scheme());
        core.attachments.lock().listener = listener;
    });
    let welcome = welcome(&core, properties, url).await?;
    let adopter = std::iter::from_fn(|| owner.attachments.lock().adopters.pop())
        .find(|adopter| !adopter.is_closed())
        .ok_or(Greeting::Later)?;
    core.shared
        .update(|node| node.add_link(hello.link, hello.url.clone(), hello.extension, true));
    owner.shared.update(|node| node.note_adoption(&hello.url));
    adopter
        .send(child)
        .map(|()| (core, welcome))
        .map_err(|_| Greeting::Later)
}

fn check_room(node: &Node, hello: &Hello) -> Result<()> {
    if node.is_full() {
        return Err(Error::no_success("it is PointToPoint, and has its peer"));
    }
    if node.quota == 0 || !node.is_listening {
        return Err(Error::no_success("it accepts no more peers"));
    }
    if node.is_called(&hello.url)
        || node
            .links
            .iter()
            .any(|(id, link)| *id == hello.link || link.leads_to(&hello.url))
    {
        return Err(Error::no_success(
            "it is that endpoint itself, or is connected to it already",
        ));
    }
    Ok(())
}

async fn welcome(core: &Arc<Core>, properties: Properties, url: &Url) -> Result<Welcome, Greeting> {
    let mut ticket = None;
    let bus = core.bus();
    let founded = Bus::found(&bus, &core.shared, properties, url).await;
    founded.map_err(Greeting::Declined)?;
    if let Some(bus) = bus.get() {
        // While the event manager is down, the peer's own timeout decides.
        ticket = Some(bus.ticket().await.map_err(|_| Greeting::Later)?);
    }
    Ok(Welcome {
        url: core.shared.node().identity.clone(),
        properties,
        ticket,
        extension: Extension::current(&core.shared.settings.label),
    })
}
