//! Endpoints for programs without async. Do not use them from inside an async runtime.
//!
//! ```
//! use saga_message::{Endpoint, Timeout, blocking};
//!
//! let server = blocking::Endpoint::new(Endpoint::point_to_point())?;
//! server.listen()?;
//! let client = blocking::Endpoint::new(Endpoint::point_to_point())?;
//! client.connect(&server.url(), Timeout::Forever)?;
//! client.send("hello")?;
//! assert_eq!(server.recv(Timeout::Forever)?.data(), b"hello");
//! # Ok::<(), saga_message::Error>(())
//! ```

use sss_messaging::background_runtime;
use tokio::runtime::Runtime;

use crate::{
    Builder, Cookie, Error, Message, Metric, MetricEvent, Properties, Result, Select, State,
    Timeout,
};

/// A [`crate::Endpoint`] whose calls block. Any number of threads, and its own callbacks, may share
/// it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    inner: crate::Endpoint,
    runtime: &'static Runtime,
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {$(
        #[doc = concat!("As [`crate::Endpoint::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> $output {
            self.inner.$name($($argument),*)
        }
    )+};
}

macro_rules! blocking {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {$(
        #[doc = concat!("As [`crate::Endpoint::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$output> {
            self.runtime.block_on(self.inner.$name($($argument),*))
        }
    )+};
}

impl Endpoint {
    /// Builds the endpoint that `builder` describes.
    pub fn new(builder: Builder) -> Result<Self> {
        // The background runtime keeps the links alive between calls.
        let runtime = background_runtime().map_err(Error::no_success)?;
        Ok(Self {
            inner: builder.build()?,
            runtime,
        })
    }

    /// As [`crate::Endpoint::serve_once`].
    pub fn serve_once(&self, timeout: impl Into<Timeout>) -> Result<Self> {
        Ok(Self {
            inner: self.runtime.block_on(self.inner.serve_once(timeout))?,
            runtime: self.runtime,
        })
    }

    forward! {
        state() -> State;
        properties() -> Properties;
        url() -> String;
        receivers() -> Result<Vec<String>>;
        attribute_names() -> impl Iterator<Item = &'static str> + use<>;
        attribute(name: &str) -> Result<String>;
        set_attribute(name: &str, value: &str) -> Result<()>;
        metric(metric: Metric) -> String;
        add_callback(
            metric: Metric,
            callback: impl FnMut(&MetricEvent) -> Result<bool> + Send + 'static
        ) -> Result<Cookie>;
        remove_callback(cookie: Cookie) -> Result<()>;
    }

    blocking! {
        listen() -> ();
        serve(count: Option<usize>, timeout: impl Into<Timeout>) -> usize;
        connect(url: &str, timeout: impl Into<Timeout>) -> ();
        flush() -> ();
        close() -> ();
        close_within(timeout: impl Into<Timeout>) -> ();
        close_peer(url: &str) -> ();
        send(message: impl Into<Message>) -> ();
        send_to(receiver: &str, message: impl Into<Message>) -> ();
        send_on(channel: &str, message: impl Into<Message>) -> ();
        test(timeout: impl Into<Timeout>) -> Option<usize>;
        test_matching(select: Select<'_>, timeout: impl Into<Timeout>) -> Option<usize>;
        recv(timeout: impl Into<Timeout>) -> Message;
        recv_matching(select: Select<'_>, timeout: impl Into<Timeout>) -> Message;
        recv_into(message: &mut Message, select: Select<'_>, timeout: impl Into<Timeout>) -> ();
        join(channel: &str) -> ();
        leave(channel: &str) -> ();
        list_channels() -> Vec<String>;
    }
}
