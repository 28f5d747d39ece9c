//! Reading certificates and keys from PEM files, and explaining in plain words what is wrong with
//! them.

mod certificate;
mod credentials;
mod errors;
mod pem;

pub use certificate::Certificate;
pub use credentials::{Credentials, certified_key, crypto_provider};
pub use errors::explain_tls;
