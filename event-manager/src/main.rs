//! The event manager's program.

fn main() -> std::process::ExitCode {
    sss_daemon::main::<sss_event_manager::EventManager>()
}
