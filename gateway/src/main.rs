//! The gateway's program.

fn main() -> std::process::ExitCode {
    sss_gateway::main()
}
