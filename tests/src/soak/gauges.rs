//! Figures that must level off. They are sampled at even steps of the work.

use std::collections::BTreeMap;
use std::fmt;

/// The last third's mean may exceed the middle third's by this factor, and by the gauge's slack.
const TOLERANCE: f64 = 1.1;

#[derive(Default)]
pub(super) struct Gauges(BTreeMap<String, Gauge>);

struct Gauge {
    slack: f64,
    samples: Vec<f64>,
}

impl Gauges {
    pub(super) fn record(&mut self, name: String, slack: f64, value: f64) {
        let samples = Vec::new();
        let gauge = self.0.entry(name).or_insert(Gauge { slack, samples });
        gauge.samples.push(value);
    }

    /// The names of the gauges that have not levelled off.
    pub(super) fn growing(&self) -> Vec<&str> {
        let growing = self.0.iter().filter(|(_, gauge)| !gauge.is_level());
        growing.map(|(name, _)| name.as_str()).collect()
    }
}

impl Gauge {
    /// The mean of each third of the samples. Means are used since most figures fall at each
    /// snapshot and rise until the next.
    fn thirds(&self) -> [f64; 3] {
        let count = self.samples.len();
        [0, 1, 2].map(|third| {
            let samples = &self.samples[count * third / 3..count * (third + 1) / 3];
            samples.iter().sum::<f64>() / samples.len() as f64
        })
    }

    fn is_level(&self) -> bool {
        let [_, middle, last] = self.thirds();
        last <= middle * TOLERANCE + self.slack
    }
}

impl fmt::Display for Gauges {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{:48}   first  middle    last    peak  largest fall",
            "The mean of each third"
        )?;
        for (name, gauge) in &self.0 {
            let [first, middle, last] = gauge.thirds();
            let peak = gauge.samples.iter().copied().fold(0.0, f64::max);
            let falls = gauge.samples.windows(2).map(|pair| pair[0] - pair[1]);
            let fall = falls.fold(0.0, f64::max);
            writeln!(
                out,
                "{name:48}{first:8.1}{middle:8.1}{last:8.1}{peak:8.1}{fall:14.1}"
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_is_found_and_a_sawtooth_or_a_warm_up_is_not() {
        let mut gauges = Gauges::default();
        for step in 0..120 {
            gauges.record("leak".into(), 1.0, f64::from(100 + step));
            gauges.record("sawtooth".into(), 1.0, f64::from(100 + 5 * (step % 15)));
            gauges.record("warm-up".into(), 1.0, f64::from(step.min(40)));
        }
        assert_eq!(gauges.growing(), ["leak"]);
    }
}
