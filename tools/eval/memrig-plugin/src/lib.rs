// SPDX-License-Identifier: GPL-2.0-only
//! The QEMU plugin behind `scripts/qemu-run.sh --rig`. It passes the guest's instructions, accesses
//! and marks to a [`Rig`].
//!
//! Its arguments are `report=PATH` and then the options of a [`Machine`].

mod qemu;

use std::ffi::{c_char, c_int, c_uint, CStr};
use std::path::PathBuf;
use std::ptr;
use std::sync::OnceLock;

use anyhow::{bail, ensure, Context, Result};
use memrig::{Machine, Mark, Rig};
use qemu::*;

const LONGEST_INSTRUCTION: usize = 15;
const PAUSE: [u8; 2] = [0xf3, 0x90];

struct Plugin {
    rig: Rig,
    report: PathBuf,
}

static PLUGIN: OnceLock<Plugin> = OnceLock::new();

/// The version of the interface, which QEMU checks.
#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 4;

impl Plugin {
    fn new(arguments: &[&str], cpus: usize) -> Result<Plugin> {
        let [report, options @ ..] = arguments else { bail!("too few arguments") };
        let report = report.strip_prefix("report=").context("report= must come first")?;
        ensure!(cpus <= Rig::MAX_CPUS, "at most {} CPUs can be modelled", Rig::MAX_CPUS);
        let rig = Rig::new(Machine::from_options(options)?, cpus);
        Ok(Plugin { rig, report: report.into() })
    }
}

fn with(action: impl FnOnce(&Plugin)) {
    if let Some(plugin) = PLUGIN.get() {
        action(plugin);
    }
}

/// QEMU's entry point.
///
/// # Safety
///
/// `info` must be valid, and `argv` must point to `argc` strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: PluginId,
    info: *const Info,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    // SAFETY: the caller vouches for `argc` strings at `argv`.
    let argument = |index: usize| unsafe { CStr::from_ptr(*argv.add(index)) }.to_str();
    let arguments: Result<Vec<&str>, _> = (0..argc as usize).map(argument).collect();
    // SAFETY: the caller vouches for `info`.
    let cpus = unsafe { (*info).max_vcpus } as usize;
    match arguments.context("an argument is not UTF-8").and_then(|it| Plugin::new(&it, cpus)) {
        Ok(plugin) => drop(PLUGIN.set(plugin)),
        Err(error) => {
            eprintln!("memrig: {error:#}");
            return 1;
        }
    }
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translate);
    qemu_plugin_register_vcpu_idle_cb(id, on_idle);
    qemu_plugin_register_vcpu_resume_cb(id, on_resume);
    qemu_plugin_register_atexit_cb(id, on_exit, ptr::null_mut());
    0
}

unsafe extern "C" fn on_translate(_: PluginId, block: *mut Block) {
    let none = ptr::null_mut();
    // SAFETY: QEMU keeps the block and its instructions valid during this callback, and copies no
    // more than the buffer holds. The callbacks treat their data as a number.
    unsafe {
        let count = qemu_plugin_tb_n_insns(block);
        qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, count as Data);
        for index in 0..count {
            let it = qemu_plugin_tb_get_insn(block, index);
            let mut buffer = [0; LONGEST_INSTRUCTION];
            let size = qemu_plugin_insn_data(it, buffer.as_mut_ptr(), buffer.len());
            let bytes = &buffer[..size];
            if let Some(mark) = Mark::decode(bytes) {
                let number = mark as usize as Data;
                qemu_plugin_register_vcpu_insn_exec_cb(it, on_mark, NO_REGISTERS, number);
            } else if bytes == PAUSE {
                qemu_plugin_register_vcpu_insn_exec_cb(it, on_pause, NO_REGISTERS, none);
            } else {
                qemu_plugin_register_vcpu_mem_cb(
                    it,
                    on_access,
                    NO_REGISTERS,
                    LOADS_AND_STORES,
                    none,
                );
            }
        }
    }
}

extern "C" fn on_block(cpu: c_uint, instructions: Data) {
    with(|plugin| plugin.rig.execute(cpu as usize, instructions as u64));
}

unsafe extern "C" fn on_access(cpu: c_uint, info: MemInfo, address: u64, _: Data) {
    let Some(plugin) = PLUGIN.get().filter(|plugin| plugin.rig.is_measuring()) else { return };
    // SAFETY: this runs inside the callback that `info` and `address` were given to, where QEMU's
    // answer is valid.
    let translate = || unsafe {
        let hardware = qemu_plugin_get_hwaddr(info, address);
        if hardware.is_null() || qemu_plugin_hwaddr_is_io(hardware) {
            return None;
        }
        Some(qemu_plugin_hwaddr_phys_addr(hardware))
    };
    plugin.rig.access(cpu as usize, address, qemu_plugin_mem_is_store(info), translate);
}

extern "C" fn on_mark(cpu: c_uint, number: Data) {
    with(|plugin| plugin.rig.mark(cpu as usize, Mark::ALL[number as usize - 1]));
}

extern "C" fn on_pause(cpu: c_uint, _: Data) {
    with(|plugin| plugin.rig.spin(cpu as usize));
}

extern "C" fn on_idle(_: PluginId, cpu: c_uint) {
    with(|plugin| plugin.rig.set_running(cpu as usize, false));
}

extern "C" fn on_resume(_: PluginId, cpu: c_uint) {
    with(|plugin| plugin.rig.set_running(cpu as usize, true));
}

extern "C" fn on_exit(_: PluginId, _: Data) {
    with(|plugin| {
        if let Err(error) = plugin.rig.finish().write(&plugin.report) {
            eprintln!("memrig: {error:#}");
        }
    });
}
