//! The figures as Markdown, and their place in the docs.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::compare::{Comparison, SYSTEMS};
use crate::number::grouped;
use crate::scale::Figures;
use crate::{Settings, chart};

const START: &str = "<!-- figures -->\n";
const END: &str = "<!-- end of figures -->";

#[derive(Default)]
pub(crate) struct Report {
    pub(crate) comparisons: Vec<Comparison>,
    pub(crate) tails: String,
    pub(crate) figures: Figures,
    pub(crate) messages: String,
    set_up: String,
}

impl Report {
    pub(crate) fn describe_set_up(&mut self, settings: &Settings) {
        let system = |file: &str, label: &str| {
            let text = fs::read_to_string(Path::new("/proc").join(file)).unwrap_or_default();
            text.lines()
                .find_map(|line| line.strip_prefix(label))
                .unwrap_or("unknown")
                .trim_matches([' ', '\t', ':'])
                .to_owned()
        };
        let cores = std::thread::available_parallelism().map_or(0, usize::from);
        let kernel = system("sys/kernel/osrelease", "")
            .split('-')
            .next()
            .map(String::from)
            .unwrap_or_default();
        let versions: Vec<String> = SYSTEMS
            .iter()
            .map(|system| {
                format!(
                    "{} {}",
                    system.name(),
                    system.version().unwrap_or("(not installed)".into())
                )
            })
            .collect();
        self.set_up = format!(
            "Medians of {} rounds of {} ms, on {cores} cores of {} under Linux {kernel}.\n{}.\n",
            settings.rounds,
            settings.milliseconds,
            system("cpuinfo", "model name"),
            versions.join(", "),
        );
    }

    pub(crate) fn to_markdown(&self) -> String {
        let mut text = self.set_up.clone();
        if !self.comparisons.is_empty() {
            let names = SYSTEMS.map(|system| system.name());
            text += &format!(
                "\n| A second | {} | SSS over the fastest peer |\n|---|{}\n",
                names.join(" | "),
                "--:|".repeat(names.len() + 1)
            );
            for comparison in &self.comparisons {
                let rate = |name| {
                    comparison
                        .rates
                        .iter()
                        .find(|(system, _)| *system == name)
                        .map(|(_, rate)| grouped(*rate))
                        .unwrap_or_default()
                };
                let ratio = comparison
                    .ratio()
                    .map(|(_, ratio)| format!("{ratio:.2}×"))
                    .unwrap_or_default();
                text += &format!(
                    "| `{}` | {} | {ratio} |\n",
                    comparison.workload,
                    names.map(rate).join(" | ")
                );
            }
        }
        text += &self.tails;
        if !self.figures.is_empty() {
            text += "\n| At scale | Result |\n|---|---|\n";
            text.extend(
                self.figures
                    .iter()
                    .map(|(what, figure)| format!("| {what} | {figure} |\n")),
            );
        }
        text + &self.messages
    }

    pub(crate) fn write(&self) -> Result<()> {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
        let page = fs::read_to_string(docs.join("performance.md"))?;
        let parts = page
            .split_once(START)
            .and_then(|(before, rest)| Some((before, rest.split_once(END)?.1)));
        let (before, after) =
            parts.context("docs/performance.md has lost the comments that mark its figures")?;
        fs::write(
            docs.join("performance.md"),
            [before, START, &self.to_markdown(), END, after].concat(),
        )?;
        Ok(fs::write(
            docs.join("performance.svg"),
            chart::draw(&self.comparisons),
        )?)
    }
}
