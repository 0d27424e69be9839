// SPDX-License-Identifier: GPL-2.0-only
//! A QEMU plugin for an x86-64 guest. It counts instructions, and the holds of any `zone->lock`, in a
//! kernel that has no lock statistics and is not disturbed by them. Instructions in which one CPU
//! waits for another are left out, since they depend on how the host runs its threads.
//!
//! Its arguments are `out=FILE` and `symbols=`, a copy of the guest's `/proc/kallsyms`.
//! Whenever the guest calls `sched_rr_get_interval`, FILE gets a line about the time since the last
//! call: the instructions, those of the longest hold, the number of holds, and their instructions.

use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};
use std::sync::OnceLock;

const SYMBOLS: [&str; 5] = [
    "_raw_spin_lock_irqsave",
    "_raw_spin_trylock",
    "_raw_spin_unlock_irqrestore",
    // It runs under a zone's lock, which gives that lock away.
    "__free_one_page",
    "__x64_sys_sched_rr_get_interval",
];
/// The ends of the names of the functions that wait.
const WAITS: [&str; 3] =
    ["queued_spin_lock_slowpath", "smp_call_function_many_cond", "smp_call_function_single"];
const MOST_CPUS: usize = 256;
/// The locking instruction is this near the start of its function.
const REACH: u64 = 48;

type Opaque = *mut c_void;
type OnExecute = extern "C" fn(c_uint, Opaque);
type OnAccess = extern "C" fn(c_uint, u32, u64, Opaque);
const NO_REGISTERS: c_int = 0;
const ADD: c_int = 0;
const READ_OR_WRITE: c_int = 3;

/// `qemu_plugin_u64`: a number for each CPU, at an offset in a scoreboard.
#[repr(C)]
struct Sum(Opaque, usize);

extern "C" {
    fn qemu_plugin_scoreboard_new(size: usize) -> Opaque;
    fn qemu_plugin_u64_sum(sum: Sum) -> u64;
    fn qemu_plugin_u64_get(sum: Sum, cpu: c_uint) -> u64;
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: extern "C" fn(u64, Opaque));
    fn qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(
        block: Opaque,
        op: c_int,
        sum: Sum,
        by: u64,
    );
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        it: Opaque,
        call: OnExecute,
        flags: c_int,
        data: Opaque,
    );
    fn qemu_plugin_register_vcpu_mem_cb(
        it: Opaque,
        call: OnAccess,
        flags: c_int,
        rw: c_int,
        data: Opaque,
    );
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_vaddr(it: Opaque) -> u64;
    fn qemu_plugin_insn_data(it: Opaque, to: *mut u8, room: usize) -> usize;
}

struct Setup {
    symbols: [u64; SYMBOLS.len()],
    waits: Vec<Range<u64>>,
    out: File,
}

/// Only its own thread touches a CPU's state.
struct Cpu {
    /// The lock that was taken last, until any is released.
    innermost: AtomicU64,
    held: AtomicU64,
    held_since: AtomicU64,
}

static SETUP: OnceLock<Setup> = OnceLock::new();
static SCOREBOARD: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
static CPUS: [Cpu; MOST_CPUS] = [const {
    Cpu { innermost: AtomicU64::new(0), held: AtomicU64::new(0), held_since: AtomicU64::new(0) }
}; MOST_CPUS];
static ZONE_LOCKS: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];
static MARKED_AT: AtomicU64 = AtomicU64::new(0);
static LONGEST: AtomicU64 = AtomicU64::new(0);
static HOLDS: AtomicU64 = AtomicU64::new(0);
static HELD: AtomicU64 = AtomicU64::new(0);

/// The version of QEMU's interface that is used here.
#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: c_int = 4;

fn instruction_sum() -> Sum {
    Sum(SCOREBOARD.load(Relaxed), 0)
}

fn instructions(cpu: c_uint) -> u64 {
    // SAFETY: only that CPU's callbacks ask, which run after the scoreboard was made.
    unsafe { qemu_plugin_u64_get(instruction_sum(), cpu) }
}

/// # Safety
///
/// `arguments` has `count` C strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _info: Opaque,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: by this function's requirements.
    let argument = |i: usize| unsafe { CStr::from_ptr(*arguments.add(i)) }.to_str().ok();
    let value = |key: &str| {
        let found =
            (0..count as usize).find_map(|i| argument(i)?.strip_prefix(key)?.strip_prefix('='));
        found.ok_or(format!("the argument {key} is missing"))
    };
    let setup = || -> Result<_, String> {
        let mut addresses = [0; SYMBOLS.len()];
        let table =
            fs::read_to_string(value("symbols")?).map_err(|why| format!("symbols: {why}"))?;
        let parse = |line| {
            let mut words = str::split(line, ' ');
            Some((u64::from_str_radix(words.next()?, 16).ok()?, words.nth(1)?))
        };
        let table: Vec<(u64, &str)> = table.lines().filter_map(parse).collect();
        for (address, name) in addresses.iter_mut().zip(SYMBOLS) {
            let found = table.iter().find(|symbol| symbol.1 == name);
            *address = found.ok_or(format!("the kernel has no symbol {name}"))?.0;
        }
        let waits =
            table.windows(2).filter(|pair| WAITS.iter().any(|end| pair[0].1.ends_with(end)));
        Ok(Setup {
            symbols: addresses,
            waits: waits.map(|pair| pair[0].0..pair[1].0).collect(),
            out: File::create(value("out")?).map_err(|why| format!("out: {why}"))?,
        })
    };
    match setup() {
        Ok(setup) => _ = SETUP.set(setup),
        Err(why) => {
            eprintln!("lockwatch: {why}");
            return 1;
        }
    }
    // SAFETY: the id is the one that QEMU gave.
    unsafe {
        SCOREBOARD.store(qemu_plugin_scoreboard_new(size_of::<u64>()), Relaxed);
        qemu_plugin_register_vcpu_tb_trans_cb(id, on_translate);
    }
    0
}

extern "C" fn on_translate(_: u64, block: Opaque) {
    let Some(Setup { symbols, waits, .. }) = SETUP.get() else { return };
    let [lock, trylock, unlock, under_zone_lock, mark] = *symbols;
    // SAFETY: the block and its instructions are valid during this call, and so are the buffers.
    unsafe {
        let (count, none) = (qemu_plugin_tb_n_insns(block), ptr::null_mut());
        let start = qemu_plugin_insn_vaddr(qemu_plugin_tb_get_insn(block, 0));
        if waits.iter().any(|function| function.contains(&start)) {
            return;
        }
        qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(
            block,
            ADD,
            instruction_sum(),
            count as u64,
        );
        for it in (0..count).map(|index| qemu_plugin_tb_get_insn(block, index)) {
            let address = qemu_plugin_insn_vaddr(it);
            let is_cmpxchg = || {
                let mut start = [0; 3];
                qemu_plugin_insn_data(it, start.as_mut_ptr(), start.len());
                start.windows(2).any(|pair| pair == [0x0f, 0xb1])
            };
            let near = |function: u64| address.wrapping_sub(function) < REACH;
            if (near(lock) || near(trylock)) && is_cmpxchg() {
                qemu_plugin_register_vcpu_mem_cb(it, on_lock, NO_REGISTERS, READ_OR_WRITE, none);
            } else if near(unlock) {
                qemu_plugin_register_vcpu_mem_cb(it, on_unlock, NO_REGISTERS, READ_OR_WRITE, none);
            } else if address == under_zone_lock {
                qemu_plugin_register_vcpu_insn_exec_cb(it, on_zone_work, NO_REGISTERS, none);
            } else if address == mark {
                qemu_plugin_register_vcpu_insn_exec_cb(it, on_mark, NO_REGISTERS, none);
            }
        }
    }
}

extern "C" fn on_lock(number: c_uint, _: u32, lock: u64, _: Opaque) {
    let Some(cpu) = CPUS.get(number as usize) else { return };
    cpu.innermost.store(lock, Relaxed);
    let mut known = ZONE_LOCKS.iter().map(|it| it.load(Relaxed)).take_while(|&it| it != 0);
    if known.any(|it| it == lock) {
        cpu.held.store(lock, Relaxed);
        cpu.held_since.store(instructions(number), Relaxed);
    }
}

extern "C" fn on_unlock(number: c_uint, _: u32, lock: u64, _: Opaque) {
    let Some(cpu) = CPUS.get(number as usize) else { return };
    cpu.innermost.store(0, Relaxed);
    if cpu.held.load(Relaxed) == lock {
        cpu.held.store(0, Relaxed);
        let hold = instructions(number) - cpu.held_since.load(Relaxed);
        LONGEST.fetch_max(hold, Relaxed);
        HELD.fetch_add(hold, Relaxed);
        HOLDS.fetch_add(1, Relaxed);
    }
}

extern "C" fn on_zone_work(number: c_uint, _: Opaque) {
    let lock = CPUS.get(number as usize).map_or(0, |cpu| cpu.innermost.load(Relaxed));
    for place in ZONE_LOCKS.iter().filter(|_| lock != 0) {
        match place.fetch_update(Relaxed, Relaxed, |known| (known == 0).then_some(lock)) {
            Err(known) if known != lock => {}
            _ => return,
        }
    }
}

extern "C" fn on_mark(_: c_uint, _: Opaque) {
    let Some(Setup { out, .. }) = SETUP.get() else { return };
    // SAFETY: the scoreboard was made before any callback ran.
    let now = unsafe { qemu_plugin_u64_sum(instruction_sum()) };
    let spent = now - MARKED_AT.swap(now, Relaxed);
    let [longest, holds, held] = [&LONGEST, &HOLDS, &HELD].map(|it| it.swap(0, Relaxed));
    if let Err(why) = writeln!(&*out, "{spent} {longest} {holds} {held}") {
        eprintln!("lockwatch: {why}");
    }
}
