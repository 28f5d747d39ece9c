//! ZeroMQ, through a small C program that is compiled against the system's library.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use super::Exchange;

pub(super) struct ZeroMq {
    program: PathBuf,
    version: String,
}

impl ZeroMq {
    pub(super) fn build() -> Result<Self> {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/zeromq.c");
        let program = std::env::current_exe()?.with_file_name("sss-bench-zeromq");
        let compiled = Command::new("cc")
            .args(["-O2", source, "-lzmq", "-pthread", "-o"])
            .arg(&program)
            .output()?;
        ensure!(compiled.status.success(), "it needs libzmq3-dev");
        Ok(Self {
            version: output(&mut Command::new(&program))?,
            program,
        })
    }

    pub(super) fn version(&self) -> &str {
        &self.version
    }

    pub(super) fn rate(&self, exchange: Exchange) -> Result<f64> {
        let arguments = [
            exchange.size as u64,
            exchange.is_echoed.into(),
            exchange.duration.as_millis() as u64,
            exchange.stride(),
        ];
        Ok(
            output(Command::new(&self.program).args(arguments.map(|number| number.to_string())))?
                .parse()?,
        )
    }
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?.trim().into())
}
