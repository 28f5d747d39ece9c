//! How a daemon adds paths to its admin port.

use hyper::body::Bytes;
use sss_schemas::Quoted;
use sss_wire::{Error, Refusal};

use crate::instances::Instances;
use crate::{Context, Daemon};

/// A daemon's own paths. Those that show names should start with `/api/` or `/sd/`, which a port on
/// loopback keeps from other sites' pages.
pub trait Routes: Daemon {
    /// The paths that are meant for people to use, for the answer to an unknown one.
    const PATHS: &'static [&'static str];

    /// What the routes keep between requests. It outlasts a replica's loading of its state.
    type Memory: Default + Send + Sync + 'static;

    /// Answers a request, or returns `None` if it has no such path.
    fn route(
        memory: &Self::Memory,
        request: &AdminRequest<'_, Self>,
    ) -> impl Future<Output = Result<Option<Content>, Error>> + Send;
}

/// One request to the admin port.
pub struct AdminRequest<'a, D: Daemon> {
    /// The path, without the query.
    pub path: &'a str,
    /// The parameters.
    pub query: Query<'a>,
    pub(super) instances: &'a Instances<D>,
}

impl<D: Daemon> AdminRequest<'_, D> {
    /// The process around the daemon.
    pub fn context(&self) -> &Context {
        &self.instances.context
    }

    /// Reads from the daemon, once it has every change that was acknowledged before.
    pub async fn read<T>(&self, read: impl FnOnce(&D) -> T) -> Result<T, Refusal> {
        let instance = self.instances.current()?;
        instance.context.catch_up().await?;
        Ok(read(&instance.daemon))
    }
}

/// The body of a successful answer.
#[derive(Debug)]
pub struct Content {
    pub(super) media_type: &'static str,
    pub(super) body: Bytes,
}

impl Content {
    /// A body of any type.
    pub fn new(media_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self {
            media_type,
            body: body.into(),
        }
    }

    /// A body that is JSON text.
    pub fn json(text: String) -> Self {
        Self::new("application/json", text)
    }
}

/// What follows the `?` of a request.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a>(pub(super) &'a str);

impl Query<'_> {
    /// The values of these parameters. Any other is refused, since a mistyped filter would select
    /// everything.
    pub fn read<const N: usize>(self, names: [&str; N]) -> Result<[Option<String>; N], Refusal> {
        let mut values = [const { None }; N];
        for (name, value) in form_urlencoded::parse(self.0.as_bytes()) {
            let Some(index) = names.iter().position(|known| *known == name) else {
                return Err(Refusal::invalid(format!(
                    "there is no parameter {}; use {}",
                    Quoted(&name),
                    names.join(", ")
                )));
            };
            values[index] = Some(value.into_owned()).filter(|value| !value.is_empty());
        }
        Ok(values)
    }
}
