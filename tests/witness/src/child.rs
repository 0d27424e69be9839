// SPDX-License-Identifier: GPL-2.0-only
//! A closure that runs in a process of its own, and the CPU that it runs on.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::ExitStatus;

use anyhow::{ensure, Result};

/// A forked process. It is killed when this value is dropped.
#[derive(Debug)]
pub struct Child {
    pid: libc::pid_t,
    status: Option<ExitStatus>,
}

impl Child {
    /// Runs `body` in a child, which fails if `body` does or panics. No other thread may be busy,
    /// since a lock that it holds stays locked in the child.
    pub fn spawn(body: impl FnOnce() -> Result<()>) -> Result<Child> {
        // SAFETY: the child runs `body` on its own copy of memory and never returns from here.
        let pid = unsafe { libc::fork() };
        ensure!(pid >= 0, "fork: {}", io::Error::last_os_error());
        if pid > 0 {
            return Ok(Child { pid, status: None });
        }
        let complaint = match catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(())) => String::new(),
            Ok(Err(error)) => format!("child: {error:#}\n"),
            Err(panic) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                format!("child: {}\n", text.or(panic.downcast_ref().copied()).unwrap_or("panic"))
            }
        };
        // Not `eprintln!`, whose output the test harness would keep in this process.
        let _ = io::Write::write_all(&mut io::stderr(), complaint.as_bytes());
        // SAFETY: ends the child without running the parent's destructors.
        unsafe { libc::_exit(i32::from(!complaint.is_empty())) }
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.pid as u32
    }

    fn reap(&mut self, options: libc::c_int) -> Option<ExitStatus> {
        let mut raw = 0;
        // SAFETY: `raw` outlives the call.
        if self.status.is_none() && unsafe { libc::waitpid(self.pid, &mut raw, options) } > 0 {
            self.status = Some(ExitStatus::from_raw(raw));
        }
        self.status
    }

    /// Whether the child is still there.
    pub fn is_running(&mut self) -> bool {
        self.reap(libc::WNOHANG).is_none()
    }

    /// Waits for the child to end.
    pub fn wait(&mut self) -> ExitStatus {
        self.reap(0).expect("the child can be waited for")
    }

    /// Waits for the child, and fails if it did.
    pub fn join(mut self) -> Result<()> {
        let status = self.wait();
        ensure!(status.success(), "the child ended with {status}");
        Ok(())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.is_running() {
            // SAFETY: the child is not yet reaped, so the id is still its own.
            unsafe { libc::kill(self.pid, libc::SIGKILL) };
            self.reap(0);
        }
    }
}

/// Confines the calling thread to one CPU.
pub fn pin_to_cpu(cpu: usize) -> Result<()> {
    ensure!(cpu < libc::CPU_SETSIZE as usize, "there is no CPU {cpu}");
    // SAFETY: zeroes are an empty set, `cpu` lies within it, and it outlives the call.
    let result = unsafe {
        let mut set = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    ensure!(result == 0, "cannot run on CPU {cpu}: {}", io::Error::last_os_error());
    Ok(())
}

/// `set_mempolicy`, with a bit for each node.
pub fn set_policy(mode: libc::c_int, nodes: u64) -> Result<()> {
    // SAFETY: the mask has the stated number of bits.
    let result = unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, &nodes, 64) };
    ensure!(result == 0, "set_mempolicy: {}", io::Error::last_os_error());
    Ok(())
}
