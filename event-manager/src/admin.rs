//! The event manager's paths on the admin port.

use sss_daemon::admin::{Content, Routes, Visit};
use sss_status_page::{StatusPage, ask_directory};
use sss_wire::Error;

use crate::service::EventManager;

impl Routes for EventManager {
    const PATHS: &'static [&'static str] = &["/"];

    type Memory = StatusPage;

    async fn route(page: &StatusPage, visit: &Visit<'_, Self>) -> Result<Option<Content>, Error> {
        page.route(visit, ask_directory(visit)).await
    }
}
