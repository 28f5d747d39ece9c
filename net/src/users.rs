//! Users of this machine.

use nix::unistd::User;

/// Returns the uid of `user`, which is a name or a number, or `None` if there is no such user.
///
/// It blocks while the system's user database is asked.
pub fn uid_of(user: &str) -> Result<Option<u32>, String> {
    if let Some(uid) = uid_without_lookup(user) {
        return Ok(Some(uid));
    }
    let found = User::from_name(user).map_err(|error| error.desc())?;
    Ok(found.map(|user| user.uid.as_raw()))
}

/// The uid of `user` if it is a number or `root`, which need no look-up.
pub fn uid_without_lookup(user: &str) -> Option<u32> {
    user.parse().ok().or((user == "root").then_some(0))
}
