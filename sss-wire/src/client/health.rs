//! Down locations and maintenance, which the first release's directory does not know.

use sss_schemas::{reply, request};

use super::Client;
use super::exchange::{Call, Repeat};
use crate::{Error, Maintenance, Refusal, RefusalKind, SERVICE_DIRECTORY};

impl Client {
    /// Stores marks that keep matching locations down, and returns how many they cover now.
    ///
    /// A mark's host is compared with the host that was registered, which is often an address.
    pub async fn add_maintenance(&self, marks: &[Maintenance]) -> Result<u64, Error> {
        let request = request::add_maintenance(marks);
        self.ask_directory(&request, Repeat::Safe, reply::covered_locations)
            .await
    }

    /// All the maintenance marks, oldest first.
    pub async fn get_maintenance(&self) -> Result<Vec<Maintenance>, Error> {
        self.ask_directory(request::GET_MAINTENANCE, Repeat::Read, reply::maintenance)
            .await
    }

    /// Takes the hosts that match any of these globs out of the marks whose component matches the
    /// glob `component`. Returns the parts of marks that have gone.
    pub async fn delete_maintenance(
        &self,
        hosts: &[&str],
        component: &str,
    ) -> Result<Vec<Maintenance>, Error> {
        let request = request::delete_maintenance(hosts, component)?;
        self.ask_directory(&request, Repeat::Never, reply::maintenance)
            .await
    }

    /// Where the directory refuses an extension that it does not know, the error says so.
    pub(super) async fn ask_directory<T>(
        &self,
        request: &str,
        repeat: Repeat,
        read: impl FnOnce(&str) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        let outcome = self
            .ask(Call::command(SERVICE_DIRECTORY, request, repeat), read)
            .await;
        outcome.map_err(|error| {
            let Error::Refused(refusal) = &error else {
                return error;
            };
            let lacking = match refusal.kind() {
                RefusalKind::UnknownCommand if refusal.message().contains("maintenance") => {
                    "maintenance"
                }
                RefusalKind::Invalid
                    if refusal
                        .message()
                        .starts_with(r#"location has no field "down""#) =>
                {
                    "down"
                }
                _ => return error,
            };
            let message =
                format!("the service directory is too old to know \"{lacking}\"; upgrade it");
            Refusal::new(refusal.kind().clone(), message).into()
        })
    }
}

/// Whether the directory has refused a request because it cannot take this extension.
pub fn lacks_extension(error: &Error, name: &str) -> bool {
    let names_it = |refusal: &Refusal| refusal.message().contains(&format!("\"{name}\""));
    matches!(error, Error::Refused(refusal) if *refusal.kind() == RefusalKind::Invalid && names_it(refusal))
}
