// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl metrics`: the status in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use serde::Serialize;

use crate::commands::status::{self, Status};
use crate::output::Output;

#[derive(Serialize)]
struct Metrics(Status);

fn label(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{}=\"{escaped}\"", name.replace('.', "_"))
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Metrics(status) = self;
        // The format wants all samples of one metric together.
        let mut families: BTreeMap<String, Vec<String>> = BTreeMap::new();
        let mut add = |name: &str, labels: &[String], value: u64| {
            let labels =
                if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            families
                .entry(format!("pagewright_{name}"))
                .or_default()
                .push(format!("{labels} {value}"));
        };
        add("enabled", &[], status.enabled.into());
        add("bins", &[], status.maps.nr_bins as u64);
        add("colors", &[], status.maps.nr_colors as u64);
        for (i, bin) in status.bins.iter().flatten().enumerate() {
            add("bin_used_bytes", &[label("bin", &i.to_string())], bin.used_bytes);
            add("bin_free_bytes", &[label("bin", &i.to_string())], bin.free_bytes);
        }
        for group in &status.groups {
            let mut labels = vec![label("cgroup", &group.path)];
            for (file, counters) in [("stat", &group.stat), ("events", &group.events)] {
                counters
                    .iter()
                    .for_each(|(key, &count)| add(&format!("{file}_{key}_total"), &labels, count));
            }
            for (name, value) in &group.settings {
                match (name.as_str(), value.parse()) {
                    ("cma.current", Ok(bytes)) => add("cma_current_bytes", &labels[..1], bytes),
                    _ => labels.push(label(name, value)),
                }
            }
            add("group_info", &labels, 1);
        }
        for (name, samples) in families {
            writeln!(
                f,
                "# TYPE {name} {}",
                if name.ends_with("_total") { "counter" } else { "gauge" }
            )?;
            samples.iter().try_for_each(|sample| writeln!(f, "{name}{sample}"))?;
        }
        Ok(())
    }
}

pub fn run(out: Output) -> Result<()> {
    out.print(&Metrics(status::gather()?))
}
