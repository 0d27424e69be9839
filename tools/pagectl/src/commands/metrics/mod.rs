// SPDX-License-Identifier: GPL-2.0-only
//! `pagectl metrics`: the state of all five policies, for Prometheus.

mod exposition;
mod help;

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use serde::Serialize;

use self::exposition::{label, Exposition};
use crate::commands::frag::{self, Frag};
use crate::commands::status::{self, Status};
use crate::commands::wear;
use crate::kernel;
use crate::output::Output;

/// What needs root, or a policy that the kernel lacks, is absent.
#[derive(Serialize)]
struct Metrics {
    #[serde(flatten)]
    status: Status,
    wear_stat: BTreeMap<String, u64>,
    wear: Option<wear::Report>,
    cma_stat: BTreeMap<String, u64>,
    fragmentation: Option<Frag>,
}

impl Metrics {
    fn placement(&self, out: &mut Exposition) {
        let Status { enabled, maps, bins, groups } = &self.status;
        out.add("enabled", "Whether bins and colours apply.", &[], u8::from(*enabled));
        out.add("bins", "The bins that the bank map gives.", &[], maps.nr_bins);
        out.add("colors", "The colours that the cache map gives.", &[], maps.nr_colors);
        for (i, bin) in bins.iter().flatten().enumerate() {
            out.add(
                "bin_used_bytes",
                "Memory in use in a bin.",
                &[label("bin", i)],
                bin.used_bytes,
            );
            out.add("bin_free_bytes", "Free memory in a bin.", &[label("bin", i)], bin.free_bytes);
        }
        for group in groups {
            let mut labels = vec![label("cgroup", &group.path)];
            out.add(
                "capacity_bytes",
                "The RAM in the group's frames.",
                &labels,
                group.capacity_bytes,
            );
            for (file, counters) in [("stat", &group.stat), ("events", &group.events)] {
                for (key, count) in counters {
                    out.add(
                        &format!("{file}_{key}_total"),
                        &help::of(help::GROUP, key),
                        &labels,
                        count,
                    );
                }
            }
            for (name, value) in &group.settings {
                match name.as_str() {
                    "cma.current" => out.add(
                        "cma_current_bytes",
                        "The group's contiguous buffers.",
                        &labels[..1],
                        value,
                    ),
                    _ => labels.push(label(name, value)),
                }
            }
            out.add("group_info", "The group's settings, as labels.", &labels, 1);
        }
    }

    fn wear(&self, out: &mut Exposition) {
        for (key, &count) in &self.wear_stat {
            let help = help::of(help::WEAR, key);
            match key.strip_suffix("_ns") {
                Some(work) => {
                    out.add(&format!("wear_{work}_seconds_total"), &help, &[], count as f64 / 1e9)
                }
                None => out.add(&format!("wear_{key}_total"), &help, &[], count),
            }
        }
        let Some(wear) = &self.wear else { return };
        out.add("wear_writes_total", "Writes counted in all frames.", &[], wear.total);
        for (frame, writes) in
            [("least", wear.min), ("median", wear.median), ("p99", wear.p99), ("most", wear.max)]
        {
            out.add(
                "wear_frame_writes",
                "Writes counted in one frame, chosen by its rank.",
                &[label("worn", frame)],
                writes,
            );
        }
    }

    fn contiguous_heap(&self, out: &mut Exposition) {
        for (key, value) in &self.cma_stat {
            let help = help::of(help::CMA, key);
            match (key.as_str(), key.strip_prefix("failed_")) {
                (_, Some(cause)) => out.add(
                    "cma_failures_total",
                    "Contiguous allocations that failed.",
                    &[label("cause", cause)],
                    value,
                ),
                ("total", _) => out.add("cma_size_bytes", &help, &[], value),
                ("free" | "largest_run", _) => {
                    out.add(&format!("cma_{key}_bytes"), &help, &[], value)
                }
                _ => out.add(&format!("cma_{key}_total"), &help, &[], value),
            }
        }
    }

    fn fragmentation(&self, out: &mut Exposition) {
        let Some(frag) = &self.fragmentation else { return };
        out.add("pageblocks", "The machine's pageblocks.", &[], frag.blocks);
        out.add(
            "pageblocks_tainted",
            "Pageblocks with an unmovable page, or a free one on a per-CPU list.",
            &[],
            frag.tainted,
        );
        out.add(
            "pageblocks_floor",
            "The pageblocks that the unmovable pages would fill.",
            &[],
            frag.floor,
        );
        out.add(
            "per_cpu_free_pages",
            "Free pages on per-CPU lists, which look unmovable.",
            &[],
            frag.uncertain_pages,
        );
        for (order, index) in frag.unusable_index.iter().enumerate() {
            out.add(
                "unusable_free_ratio",
                "The share of free memory that is in blocks below an order.",
                &[label("order", order)],
                index,
            );
        }
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = Exposition::default();
        self.placement(&mut out);
        self.wear(&mut out);
        self.contiguous_heap(&mut out);
        self.fragmentation(&mut out);
        out.fmt(f)
    }
}

pub fn run(out: Output) -> Result<()> {
    let machine = kernel::machine()?;
    let counters = |file: &str| machine.has(file).then(|| machine.counters(file)).transpose();
    out.print(&Metrics {
        status: status::gather()?,
        wear_stat: counters("wear/stat")?.unwrap_or_default(),
        wear: wear::Report::live().ok(),
        cma_stat: counters("cma_stat")?.unwrap_or_default(),
        // An exact count would run on every CPU, the real-time ones included.
        fragmentation: frag::gather(false).ok(),
    })
}
