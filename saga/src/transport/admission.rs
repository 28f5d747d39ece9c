//! Deciding whether a peer may connect, and which endpoint gets its link.

use std::sync::Arc;
use std::time::Duration;

use crate::bus::Bus;
use crate::core::Core;
use crate::metrics::Applicant;
use crate::node::{Node, Role};
use crate::protocol::{Greeting, Hello, Welcome, check_url};
use crate::url::{Scheme, Url};
use crate::{Endpoint, Error, Properties, Result};

/// How long a peer waits between two calls to `serve_once` before it is told to try again.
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
        .node()
        .properties
        .negotiate(hello.properties, url.scheme())
        .map_err(Greeting::Declined)?;
    let has_place = |node: &mut Node| {
        let attachments = &mut *owner.attachments.lock();
        attachments.adopters.retain(|adopter| !adopter.is_closed());
        match check_place(node, &hello) {
            _ if !attachments.adopters.is_empty() => Some(Ok(true)),
            Err(_) if attachments.has_adopted && node.is_listening => None,
            place => Some(place.map(|()| false)),
        }
    };
    let place = tokio::time::timeout(ADOPTION_TIME, owner.wait(has_place))
        .await
        .map_err(|_| Greeting::Later)?;
    let is_adopted = place.map_err(Greeting::Declined)?;
    owner
        .metrics
        .authorize(&hello.url, applicant)
        .await
        .map_err(Greeting::Declined)?;

    if !is_adopted {
        let welcome = welcome(owner, properties, url).await?;
        let seated = owner.update(|node| {
            // Another peer may have come first, and fixed the properties.
            check_place(node, &hello)?;
            node.properties = node.properties.negotiate(properties, url.scheme())?;
            node.quota -= usize::from(node.quota != usize::MAX);
            node.add_link(hello.link, hello.url, true);
            Ok(())
        });
        return seated
            .map(|()| (owner.clone(), welcome))
            .map_err(Greeting::Declined);
    }

    let child = Endpoint::around(Core::new(owner.settings.clone(), properties));
    let (core, identity) = (child.core().clone(), owner.node().identity.clone());
    core.update(|node| node.open(Role::Server, Some(&identity)));
    {
        let (own, parents) = (&mut *core.attachments.lock(), owner.attachments.lock());
        (own.listener, own.url, own.runtime) = (
            parents.listener.clone(),
            parents.url.clone(),
            parents.runtime.clone(),
        );
    }
    let welcome = welcome(&core, properties, url).await?;
    let adopter = std::iter::from_fn(|| owner.attachments.lock().adopters.pop())
        .find(|adopter| !adopter.is_closed())
        .ok_or(Greeting::Later)?;
    core.update(|node| node.add_link(hello.link, hello.url.clone(), true));
    owner.update(|node| node.note_adoption(&hello.url));
    adopter
        .send(child)
        .map(|()| (core, welcome))
        .map_err(|_| Greeting::Later)
}

fn check_place(node: &Node, hello: &Hello) -> Result<()> {
    if node.is_full() {
        return Err(Error::no_success("it is PointToPoint, and has its peer"));
    }
    if node.quota == 0 || !node.is_listening {
        return Err(Error::no_success("it accepts no more peers"));
    }
    if hello.url == node.identity
        || node
            .links
            .iter()
            .any(|(id, link)| *id == hello.link || link.peer == hello.url)
    {
        return Err(Error::no_success(
            "it is that endpoint itself, or is connected to it already",
        ));
    }
    Ok(())
}

async fn welcome(core: &Arc<Core>, properties: Properties, url: &Url) -> Result<Welcome, Greeting> {
    let mut ticket = None;
    if url.scheme() == Scheme::Sss
        && let Some(bus) = Bus::found(core, properties, url)
            .await
            .map_err(Greeting::Declined)?
            .get()
    {
        // While the event manager is down, the peer's own timeout decides.
        ticket = Some(bus.ticket().await.map_err(|_| Greeting::Later)?);
    }
    Ok(Welcome {
        url: core.node().identity.clone(),
        properties,
        ticket,
    })
}
