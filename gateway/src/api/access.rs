//! Finding out who is calling, from the token in a request.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::{HeaderMap, StatusCode, header};

use crate::context::Context;
use crate::http::Peer;
use crate::problem::Problem;
use crate::tokens::{Rights, Token};

/// A client that has shown a valid token.
pub(super) struct Caller {
    pub(super) address: IpAddr,
    pub(super) rights: Arc<Rights>,
    hash: String,
}

impl Caller {
    /// Completes when a request that stays open must end, because the gateway is stopping or the
    /// token has been revoked.
    pub(super) async fn must_disconnect(&self, context: &Context) -> Problem {
        let mut tokens = context.tokens.subscribe();
        tokio::select! {
            () = context.stop.cancelled() => Problem::unavailable("the gateway is stopping"),
            _ = tokens.wait_for(|tokens| tokens.rights_of(&self.hash).is_none()) => {
                unauthorized("the token has been revoked")
            }
        }
    }
}

/// A browser that was once given a token as a password sends it along with any page's requests.
/// The gateway has no page of its own, so whatever a page sends is from another site.
pub(super) fn refuse_web_pages(headers: &HeaderMap) -> Result<(), Problem> {
    // "none" stands for an address that the user has typed.
    let is_from_page = headers.contains_key(header::ORIGIN)
        || headers
            .get("sec-fetch-site")
            .is_some_and(|site| site != "none");
    if is_from_page {
        Err(Problem::forbidden("requests from web pages are refused"))
    } else {
        Ok(())
    }
}

pub(super) async fn authenticate(
    context: &Context,
    headers: &HeaderMap,
    peer: &Peer,
) -> Result<Caller, Problem> {
    let token = token_in(headers).ok_or_else(|| {
        unauthorized("send a token, as `Authorization: Bearer TOKEN` or as the password of Basic")
    })?;
    if token.0.is_empty() {
        return Err(unauthorized("the password is empty, and must be the token"));
    }
    let hash = token.hash();
    if context.tokens.get().rights_of(&hash).is_none() {
        // The token may have been issued a moment ago.
        context.tokens.refresh().await;
    }
    let tokens = context.tokens.get();
    let rights = tokens
        .rights_of(&hash)
        .ok_or_else(|| match tokens.fault() {
            Some(_) => Problem::unavailable("the gateway cannot read its tokens"),
            None => unauthorized("the token is not known; `sss-ctl token` makes one"),
        })?;
    if !peer.permit.trust() {
        return Err(Problem::unavailable(
            "the gateway has as many connections as it can take",
        ));
    }
    Ok(Caller {
        address: peer.address,
        rights,
        hash,
    })
}

fn token_in(headers: &HeaderMap) -> Option<Token> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, credentials) = value.split_once(' ')?;
    let credentials = credentials.trim();
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(Token(credentials.into()));
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let pair = STANDARD.decode(credentials).ok()?;
    let pair = String::from_utf8_lossy(&pair);
    // `echo | base64` leaves a line end after the password.
    Some(Token(pair.split_once(':')?.1.trim().into()))
}

fn unauthorized(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}
