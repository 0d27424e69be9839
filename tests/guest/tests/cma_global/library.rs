// SPDX-License-Identifier: GPL-2.0-only
//! libcmt on the real heap. Each test runs in a child, whose pool starts empty.

use std::os::unix::process::ExitStatusExt;
use std::{fs, io, thread};

use anyhow::{ensure, Result};
use cmt::ffi::{cmt_free, cmt_malloc};
use cmt::{Block, Error};
use guest_tests::*;
use witness::*;

use crate::*;

fn in_use() -> Result<usize> {
    Ok(ALL - stat("free")? as usize)
}

#[test]
fn an_object_is_where_its_dma_buf_and_offset_say() -> Result<()> {
    in_child(&Group::root(), || {
        let sizes = [8, 100, 100, 5000, 40_000, MIB, MIB + 1, 20 * MIB];
        for mut block in sizes.map(Block::zeroed).into_iter().collect::<Result<Vec<_>, _>>()? {
            block[..8].copy_from_slice(b"contents");
            let (fd, offset) = block.shared_dma_buf()?;
            let buffer = DmaBuf(fd.try_clone_to_owned()?.into());
            ensure!(offset as usize + block.len() <= buffer.size()?);
            ensure!(block.physical_address()? == buffer.physical_address()? + offset);
            let mapping = buffer.map()?;
            // SAFETY: the bytes lie in the mapping.
            let seen = unsafe { *((mapping.address() + offset as usize) as *const [u8; 8]) };
            ensure!(seen == *b"contents");
        }
        ensure!(Block::aligned(1, 256 << 10)?.physical_address()?.is_multiple_of(256 << 10));
        let block = Block::zeroed(1)?;
        give_up_root()?;
        ensure!(block.physical_address() == Err(Error::Physical(libc::EPERM)));
        Ok(())
    })
}

#[test]
fn memory_goes_back_when_another_thread_frees_it() -> Result<()> {
    in_child(&Group::root(), || {
        let make = || (0..5000).map(|i| Block::zeroed(i % 4000)).collect::<Result<Vec<_>, _>>();
        let blocks = thread::spawn(make).join().expect("the thread does not panic")?;
        ensure!(in_use()? >= 8 * MIB);
        drop(blocks);
        ensure!(in_use()? == 2 * MIB);
        cmt::trim();
        ensure!(in_use()? == 0);
        Ok(())
    })
}

#[test]
fn a_quota_is_reported_and_what_is_kept_for_reuse_does_not_stand_in_its_way() -> Result<()> {
    let group = Group::root().child("small", &[("palloc.cma.max", "1536K")])?;
    in_child(&group, || {
        for len in [1, 1200 << 10, 1536 << 10, 1] {
            Block::zeroed(len)?;
        }
        let error = Block::zeroed(2 * MIB).expect_err("the quota holds");
        ensure!(error.errno() == libc::EDQUOT && error.to_string().contains("palloc.cma.max"));
        Ok(())
    })
}

#[test]
fn a_forked_child_inherits_no_object_and_makes_its_own() -> Result<()> {
    in_child(&Group::root(), || {
        for len in [100, 100_000, 3 * MIB] {
            let mut block = Block::zeroed(len)?;
            block.fill(1);
            let inherited = block.as_mut_ptr();
            Child::spawn(|| {
                let mut fds =
                    fs::read_dir("/proc/self/fd")?.flat_map(|fd| fs::read_link(fd?.path()));
                ensure!(!fds.any(|target| target.to_string_lossy().contains("dmabuf")));
                let mut own = Block::zeroed(len)?;
                // SAFETY: this process does not use the parent's object again.
                unsafe { cmt_free(inherited.cast()) };
                own.fill(2);
                ensure!(Block::zeroed(len)?.as_ptr() != own.as_ptr());
                Ok(())
            })?
            .join()?;

            let mut toucher = Child::spawn(|| {
                // SAFETY: the write is meant to end the child.
                unsafe { inherited.write_volatile(3) };
                Ok(())
            })?;
            ensure!(toucher.wait().signal() == Some(libc::SIGSEGV));
            ensure!(block.iter().all(|&byte| byte == 1));
        }
        Ok(())
    })
}

#[test]
fn a_fork_while_another_thread_allocates_does_not_hang() -> Result<()> {
    in_child(&Group::root(), || {
        thread::spawn(|| while Block::zeroed(40_000).is_ok() {});
        (0..10).try_for_each(|_| Child::spawn(|| Ok(Block::zeroed(1).map(drop)?))?.join())
    })
}

#[test]
fn a_bad_free_aborts() -> Result<()> {
    for (len, second) in [(256, 0), (256, 64), (256, 1), (100_000, 0), (2 * MIB, 0)] {
        let mut child = Child::spawn(|| {
            let object = cmt_malloc(len);
            ensure!(!object.is_null(), io::Error::last_os_error());
            // SAFETY: the library checks the pointers, and nothing reads through them.
            unsafe {
                cmt_free(object.byte_add(second));
                cmt_free(object);
            }
            Ok(())
        })?;
        ensure!(child.wait().signal() == Some(libc::SIGABRT), "{len} {second}");
    }
    Ok(())
}
