//! The event manager's paths on the admin port.

use sss_daemon::admin::{AdminRequest, Content, Routes};
use sss_status_page::{StatusPage, ask_directory};
use sss_wire::Error;

use crate::service::EventManager;

impl Routes for EventManager {
    const PATHS: &'static [&'static str] = &["/"];

    type Memory = StatusPage;

    async fn route(
        page: &StatusPage,
        request: &AdminRequest<'_, Self>,
    ) -> Result<Option<Content>, Error> {
        page.route(request, ask_directory(request)).await
    }
}
