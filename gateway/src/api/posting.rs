//! What every POST does with its body.

use hyper::HeaderMap;

use super::query::Query;
use crate::context::Context;
use crate::http::{Body, Charge, Request};
use crate::problem::Problem;

/// Receives the body, and has `read` make items of it. The caller must keep the charge for as long
/// as it keeps the items.
pub(super) async fn read_body<T: Send + 'static>(
    context: &Context,
    request: Request,
    read: impl FnOnce(&HeaderMap, &[u8]) -> Result<T, Problem> + Send + 'static,
) -> Result<(T, Charge), Problem> {
    Query::read(&request, &[])?;
    let (head, incoming) = request.into_parts();
    let body = Body::receive(&head.headers, incoming, &context.request_budget).await?;
    let is_small = body.is_small();
    let work = move || {
        let (content, charge) = body.unpack()?;
        Ok((read(&head.headers, &content)?, charge))
    };
    if is_small {
        work()
    } else {
        context.compute(work).await
    }
}
