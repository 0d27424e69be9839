// SPDX-License-Identifier: GPL-2.0-only
//! The part of version 4 of QEMU's plugin interface that memrig uses.

use std::ffi::{c_char, c_int, c_uint, c_void};

pub type PluginId = u64;
pub type MemInfo = u32;
pub type Block = c_void;
pub type Instruction = c_void;
pub type HardwareAddress = c_void;
pub type Data = *mut c_void;

/// The callback uses no guest registers.
pub const NO_REGISTERS: c_int = 0;
/// The callback wants loads and stores.
pub const LOADS_AND_STORES: c_int = 3;

/// `qemu_info_t`, as system emulation fills it in.
#[repr(C)]
pub struct Info {
    pub target_name: *const c_char,
    pub min_version: c_int,
    pub version: c_int,
    pub system_emulation: bool,
    pub smp_vcpus: c_int,
    pub max_vcpus: c_int,
}

type OnCpu = extern "C" fn(PluginId, c_uint);
type OnExecute = extern "C" fn(c_uint, Data);

unsafe extern "C" {
    pub safe fn qemu_plugin_register_vcpu_tb_trans_cb(
        id: PluginId,
        callback: unsafe extern "C" fn(PluginId, *mut Block),
    );
    pub safe fn qemu_plugin_register_vcpu_idle_cb(id: PluginId, callback: OnCpu);
    pub safe fn qemu_plugin_register_vcpu_resume_cb(id: PluginId, callback: OnCpu);
    pub safe fn qemu_plugin_register_atexit_cb(
        id: PluginId,
        callback: extern "C" fn(PluginId, Data),
        data: Data,
    );
    pub fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: *mut Block,
        callback: OnExecute,
        flags: c_int,
        data: Data,
    );
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: *mut Instruction,
        callback: OnExecute,
        flags: c_int,
        data: Data,
    );
    pub fn qemu_plugin_register_vcpu_mem_cb(
        instruction: *mut Instruction,
        callback: unsafe extern "C" fn(c_uint, MemInfo, u64, Data),
        flags: c_int,
        kinds: c_int,
        data: Data,
    );
    pub fn qemu_plugin_tb_n_insns(block: *const Block) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: *const Block, index: usize) -> *mut Instruction;
    pub fn qemu_plugin_insn_data(
        instruction: *const Instruction,
        to: *mut u8,
        room: usize,
    ) -> usize;
    pub safe fn qemu_plugin_mem_is_store(info: MemInfo) -> bool;
    pub fn qemu_plugin_get_hwaddr(info: MemInfo, address: u64) -> *const HardwareAddress;
    pub fn qemu_plugin_hwaddr_is_io(address: *const HardwareAddress) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(address: *const HardwareAddress) -> u64;
}
