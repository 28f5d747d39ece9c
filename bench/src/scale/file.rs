//! One file from `sss-ctl msg serve` to many receivers, and the memory that it takes at the sender.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::process::{Child, Command};

use super::Figures;
use crate::deployment::{Deployment, status_kib};
use crate::{Settings, measure, medians};

const FILE_BYTES: usize = 100_000_000;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(5);

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let [_, one_peak] = medians(settings, || measure(transfer(1)))?;
    let [seconds, peak] = medians(settings, || measure(transfer(100)))?;
    Ok(vec![(
        "`sss-ctl msg` sends 100 MB to 100 receivers: the time; the sender's peak memory, and that with one receiver".into(),
        format!("{seconds:.1} s; {peak:.0} MiB, {one_peak:.0} MiB"),
    )])
}

/// The seconds that it takes, and the sender's peak memory in MiB.
async fn transfer(receivers: usize) -> Result<[f64; 2]> {
    let deployment = Deployment::sss("challenge", true)?;
    let file = deployment.folder().join("file");
    std::fs::write(&file, vec![7; FILE_BYTES])?;
    let start = |arguments: &[&str]| -> Result<Child> {
        let mut command = Command::from(deployment.ctl()?);
        command.arg("msg").args(arguments).kill_on_drop(true);
        Ok(command
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?)
    };
    let started = Instant::now();
    let path = file.to_string_lossy();
    let peers = format!("--peers={receivers}");
    let mut sender = start(&["serve", "sss://file", &path, "--topology=multicast", &peers])?;
    let receivers = (0..receivers).map(|_| start(&["recv", "sss://file"]));
    let _receivers = receivers.collect::<Result<Vec<_>>>()?;
    let process = PathBuf::from(format!("/proc/{}", sender.id().context("it has ended")?));
    let mut peak_kib = 0.0;
    loop {
        // A process that has ended has no such line.
        peak_kib = status_kib(&process, "VmHWM:").unwrap_or(peak_kib);
        if let Some(status) = sender.try_wait()? {
            ensure!(status.success(), "a receiver did not get the file");
            return Ok([started.elapsed().as_secs_f64(), peak_kib / 1024.0]);
        }
        tokio::time::sleep(SAMPLE_INTERVAL).await;
    }
}
