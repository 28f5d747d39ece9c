//! The service directory's program.

fn main() -> std::process::ExitCode {
    sss_daemon::main::<sss_service_directory::ServiceDirectory>()
}
