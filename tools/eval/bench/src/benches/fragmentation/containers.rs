// SPDX-License-Identifier: GPL-2.0-only
//! A workload of real programs: crun starts and stops containers beside busybox's web server.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpStream;

use anyhow::{ensure, Result};
use serde_json::{json, Value};
use witness::{Mapping, Random, MIB, PAGE};

use super::workloads::{huge_faults, on_both_cpus, ram, Load, DIRECTORY};
use crate::measure::sh;

const ROUNDS: usize = 8;
/// So many start in each round, and as many of the oldest stop once three rounds' are running.
const STARTS: usize = 3;
const SERVER: &str = "127.0.0.1:8080";

/// The files of the server, which are sparse and of 1 MiB each.
fn served_files() -> usize {
    ram().1 * 3 / 2 / MIB
}

/// Makes the image and starts the server.
pub fn prepare() -> Result<()> {
    sh(&format!(
        "cd {DIRECTORY}; mkdir -p image/bin www; cp $(command -v busybox) image/bin
        tar -C /usr/include -cf image/package.tar linux; mkfifo image/ready; crun spec
        busybox ip link set lo up; busybox httpd -p {SERVER} -h www"
    ))?;
    for number in 0..served_files() {
        File::create(format!("{DIRECTORY}/www/{number}"))?.set_len(MIB as u64)?;
    }
    let file = format!("{DIRECTORY}/config.json");
    let mut spec: Value = serde_json::from_slice(&fs::read(&file)?)?;
    let job = "busybox tar xf package.tar && echo >ready && exec busybox sleep 1d";
    spec["process"]["args"] = json!(["busybox", "sh", "-c", job]);
    spec["process"]["terminal"] = json!(false);
    spec["root"]["readonly"] = json!(false);
    Ok(fs::write(file, spec.to_string())?)
}

fn fetch(number: usize) -> Result<()> {
    let mut stream = TcpStream::connect(SERVER)?;
    write!(stream, "GET /{number} HTTP/1.0\r\n\r\n")?;
    let bytes = io::copy(&mut stream, &mut io::sink())?;
    ensure!(bytes > MIB as u64, "the server sent {bytes} bytes");
    Ok(())
}

/// Each has an overlay of the image and namespaces of its own, and unpacks Linux's headers.
fn start(number: usize) -> Result<String> {
    sh(&format!(
        "cd {DIRECTORY}; mkdir {number}; cd {number}; mkdir upper work rootfs; cp ../config.json .
        mount -t overlay -o lowerdir=../image,upperdir=upper,workdir=work image rootfs
        crun run --detach {number} </dev/null >log 2>&1 || {{ cat log >&2; false; }}
        read -r _ <rootfs/ready"
    ))
}

fn stop(number: usize) -> Result<String> {
    sh(&format!(
        "cd {DIRECTORY}; crun delete --force {number}; umount {number}/rootfs; rm -r {number}"
    ))
}

/// The server's files fill the cache first. After each round, 16 huge pages are faulted in anew.
pub fn run(random: &mut Random) -> Result<Load> {
    let files = served_files();
    on_both_cpus(random, |cpu, _| {
        (cpu..files * 2 / 3).step_by(2).try_for_each(fetch).map(|()| Load::default())
    })?;
    let mut huge = Mapping::anonymous(PAGE)?;
    for round in 0..ROUNDS {
        on_both_cpus(random, |cpu, random| {
            for number in round * STARTS..(round + 1) * STARTS {
                if cpu == 0 {
                    number.checked_sub(3 * STARTS).map(stop).transpose()?;
                    start(number)?;
                } else {
                    (0..16).try_for_each(|_| fetch(random.below(files)))?;
                }
            }
            Ok(Load::default())
        })?;
        // Dirty pages cannot move, and would keep every huge page from any policy.
        sh("sync")?;
        drop(huge);
        huge = huge_faults(16)?;
    }
    Ok(huge.into())
}
