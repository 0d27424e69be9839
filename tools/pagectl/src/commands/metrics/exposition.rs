// SPDX-License-Identifier: GPL-2.0-only
//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

pub fn label(name: &str, value: impl Display) -> String {
    let escaped = value.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{}=\"{escaped}\"", name.replace('.', "_"))
}

/// Each metric's help and samples. The format wants all samples of one metric together.
#[derive(Default)]
pub struct Exposition(BTreeMap<String, (String, Vec<String>)>);

impl Exposition {
    /// Adds a sample. A metric whose name ends in `_total` is a counter, and any other a gauge.
    pub fn add(&mut self, name: &str, help: &str, labels: &[String], value: impl Display) {
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let metric =
            self.0.entry(format!("pagewright_{name}")).or_insert((help.into(), Vec::new()));
        metric.1.push(format!("{labels} {value}"));
    }
}

impl Display for Exposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, (help, samples)) in &self.0 {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
            samples.iter().try_for_each(|sample| writeln!(f, "{name}{sample}"))?;
        }
        Ok(())
    }
}
