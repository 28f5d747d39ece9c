//! Turning a panic in work that the daemon cannot do without into the end of the process.

/// The exit status of a Rust program whose main thread panics.
const PANIC_STATUS: i32 = 101;

/// Ends the process if a panic drops it.
///
/// A daemon without its journal or its background work would look healthy and do nothing. Once it
/// has exited, its supervisor starts it again from what is stored.
#[derive(Debug)]
pub struct ExitOnPanic;

impl Drop for ExitOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            crate::log::flush();
            std::process::exit(PANIC_STATUS);
        }
    }
}

/// Runs `task`, and ends the process if it panics.
pub async fn exit_on_panic<T>(task: impl Future<Output = T>) -> T {
    let _guard = ExitOnPanic;
    task.await
}
