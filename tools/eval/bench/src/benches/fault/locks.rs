// SPDX-License-Identifier: GPL-2.0-only
//! How often faults take a zone's lock, and for how long, with CPUs in parallel.

use anyhow::Result;
use serde_json::Value;
use witness::{pin_to_cpu, Child, Mapping, MIB, PAGE};

use super::setting::{Setting, BESIDE, INSIDE, STOCK};
use super::MACHINE;
use crate::harness::{Goal, Harness, Lockwatch, Report};
use crate::measure::mark;

const CPUS: [&str; 3] = ["1", "2", "8"];
const SIZE: usize = 128 * MIB;
const PASSES: usize = 4;
const TAKEN: &str = "acquisitions for 1,000 faults";

pub fn host(harness: &Harness, report: &mut Report) -> Result<()> {
    let (lockwatch, thousands) = (Lockwatch::new(harness)?, (PASSES * SIZE / PAGE) as f64 / 1000.0);
    let row = |setting: Setting, cpus: &str| format!("{}, --cpus {cpus}", setting.name);
    for cpus in harness.runs().flat_map(|_| CPUS) {
        for setting in [STOCK, INSIDE, BESIDE] {
            let options = [&["--cpus", cpus], &MACHINE[..]].concat();
            let ((), watched) =
                lockwatch.run(setting.kernel(), &options, &["locks", setting.name])?;
            report.record(&row(setting, cpus), TAKEN, watched.acquisitions / thousands);
            report.record(
                &row(setting, cpus),
                "instructions under the lock",
                watched.held / thousands,
            );
            report.record(&row(setting, cpus), "longest hold", watched.longest_hold);
        }
    }
    for (setting, cpus) in [INSIDE, BESIDE].into_iter().flat_map(|it| CPUS.map(|cpus| (it, cpus))) {
        let ratio = report.ratio(&row(setting, cpus), &row(STOCK, cpus), TAKEN)?;
        report.target(
            &format!("{}: acquisitions over stock's", row(setting, cpus)),
            ratio,
            Goal::AtMost(2.0),
        );
    }
    Ok(())
}

pub fn guest(setting: Setting) -> Result<Value> {
    let cpus = std::thread::available_parallelism()?.get();
    let on_cpu = |cpu: usize, passes: usize| {
        Child::spawn(move || {
            pin_to_cpu(cpu)?;
            for _ in 0..passes {
                let mapping = Mapping::anonymous(SIZE / cpus)?;
                mapping.advise(libc::MADV_NOHUGEPAGE)?;
                mapping.fill(1);
                if passes == 1 {
                    setting.check(&mapping)?;
                }
            }
            Ok(())
        })
    };
    let everywhere = |passes: usize| {
        let children = (0..cpus).map(|cpu| on_cpu(cpu, passes)).collect::<Result<Vec<_>>>()?;
        children.into_iter().try_for_each(Child::join)
    };
    mark();
    everywhere(PASSES)?;
    mark();
    everywhere(1)?;
    Ok(Value::Null)
}
