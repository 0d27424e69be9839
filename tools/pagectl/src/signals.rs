// SPDX-License-Identifier: GPL-2.0-only
//! Signals, held back so that none ends pagectl half way. No handler is installed, so what the
//! caller ignores or blocks stays so for a command that pagectl starts.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{mem, process, ptr};

use anyhow::{bail, Result};
use libc::{c_int, sigset_t};
use rustix::process::{setrlimit, Resource, Rlimit};

/// These stop and continue pagectl along with its command.
const JOB_CONTROL: [c_int; 4] = [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU, libc::SIGCONT];
/// These end no process.
const HARMLESS: [c_int; 3] = [libc::SIGCHLD, libc::SIGURG, libc::SIGWINCH];

static SIGPIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

/// Rust ignores SIGPIPE before `main`, and so loses what the caller chose.
#[used]
#[link_section = ".init_array"]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn note_sigpipe() {
        SIGPIPE_WAS_IGNORED.store(is_ignored(libc::SIGPIPE), Relaxed);
    }
    note_sigpipe
};

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeroes are a valid `sigaction`, and it outlives the call, which only fills it in.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

fn set_ignored(signal: c_int, ignored: bool) {
    // SAFETY: neither disposition runs any code.
    unsafe { libc::signal(signal, if ignored { libc::SIG_IGN } else { libc::SIG_DFL }) };
}

fn set_of(signals: impl IntoIterator<Item = c_int>) -> sigset_t {
    // SAFETY: zeroes are the empty set, and `sigaddset` checks the number.
    unsafe {
        let mut set = mem::zeroed();
        signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
        set
    }
}

/// Changes the mask, and returns the earlier one.
fn mask(how: c_int, set: &sigset_t) -> sigset_t {
    let mut earlier = set_of([]);
    // SAFETY: both sets outlive the call.
    unsafe { libc::sigprocmask(how, set, &mut earlier) };
    earlier
}

fn held() -> impl Iterator<Item = c_int> {
    (1..=libc::SIGRTMAX()).filter(|signal| !JOB_CONTROL.contains(signal))
}

/// Sends a signal to one process.
pub fn send(pid: u32, signal: c_int) {
    // A process in another PID namespace is listed as 0, which would mean our own process group.
    if pid != 0 {
        // SAFETY: `kill` has no requirements.
        unsafe { libc::kill(pid as libc::pid_t, signal) };
    }
}

/// Ends pagectl by this signal. A shell leaves a loop only if its child was ended so.
pub fn die_of(signal: c_int) -> ! {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    set_ignored(signal, false);
    send(process::id(), signal);
    mask(libc::SIG_UNBLOCK, &set_of([signal]));
    process::exit(128 + signal)
}

pub struct Signal {
    pub number: c_int,
    /// No process sent it. Mostly the terminal did, to its whole foreground process group.
    pub from_kernel: bool,
}

/// Proof that signals are held back, as they are until pagectl ends.
#[derive(Clone, Copy)]
pub struct Held {
    callers_mask: sigset_t,
    sigchld_was_ignored: bool,
}

impl Held {
    pub fn from_now() -> Held {
        let sigchld_was_ignored = is_ignored(libc::SIGCHLD);
        set_ignored(libc::SIGCHLD, false);
        Held { callers_mask: mask(libc::SIG_BLOCK, &set_of(held())), sigchld_was_ignored }
    }

    /// A signal that is waiting, and would have ended pagectl.
    pub fn fatal(&self) -> Option<c_int> {
        let mut pending = set_of([]);
        // SAFETY: the set outlives the call.
        unsafe { libc::sigpending(&mut pending) };
        // SAFETY: the set is valid, and `sigismember` checks the number.
        let has = |set: &sigset_t, signal: c_int| unsafe { libc::sigismember(set, signal) == 1 };
        held().find(|&signal| {
            has(&pending, signal)
                && !(has(&self.callers_mask, signal)
                    || HARMLESS.contains(&signal)
                    || is_ignored(signal))
        })
    }

    /// Fails if there is one.
    pub fn check(&self) -> Result<()> {
        match self.fatal() {
            Some(signal) => bail!("interrupted by signal {signal}"),
            None => Ok(()),
        }
    }

    /// Waits for the next signal.
    pub fn next(&self) -> Signal {
        loop {
            // SAFETY: zeroes are a valid `siginfo_t`, and it and the set outlive the call.
            let (number, info) = unsafe {
                let mut info: libc::siginfo_t = mem::zeroed();
                (libc::sigwaitinfo(&set_of(held()), &mut info), info)
            };
            if number > 0 {
                return Signal { number, from_kernel: info.si_code == libc::SI_KERNEL };
            }
        }
    }

    /// In a child that is about to exec: brings back what pagectl's caller chose.
    pub fn restore(&self) {
        set_ignored(libc::SIGCHLD, self.sigchld_was_ignored);
        set_ignored(libc::SIGPIPE, SIGPIPE_WAS_IGNORED.load(Relaxed));
        mask(libc::SIG_SETMASK, &self.callers_mask);
    }
}
