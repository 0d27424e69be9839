// SPDX-License-Identifier: GPL-2.0-only
//! `cache_timer`, through which `pagectl map measure` times frames that are in use. It learns nothing
//! of what they hold.

use kernel::prelude::*;
use pagewright_core::Table;
use pagewright_sys::files::Refusal;
use pagewright_sys::refuse;

use crate::sys::{self, TIMER_TARGETS};

const EVICTORS: usize = 2048;
const PASSES: u64 = 8;

/// Serves a request, which is these words: the passes, the number of targets, the targets' frames and
/// the evictors' frames. It returns how many `ticks` it has filled.
pub(crate) fn time(request: &[u8], ticks: &mut [u32]) -> Result<usize> {
    serve(request, ticks).map_err(|refusal| {
        refusal.record(format_args!("cache_timer"));
        refusal.error()
    })
}

fn serve(request: &[u8], ticks: &mut [u32]) -> Result<usize, Refusal> {
    let words = request.chunks_exact(core::mem::size_of::<u64>());
    let is_whole = words.remainder().is_empty();
    let mut words = Table::collect(words.flat_map(<[u8; 8]>::try_from).map(u64::from_ne_bytes))?;
    let (passes, targets, frames) = match &mut *words {
        [passes, targets, frames @ ..] if is_whole && *targets <= frames.len() as u64 => {
            (*passes, *targets as usize, frames)
        }
        _ => {
            return Err(refuse!(
                EINVAL,
                "expected 64-bit words: passes, a count, so many targets, and evictors"
            ))
        }
    };
    if passes > PASSES || targets > TIMER_TARGETS || frames.len() - targets > EVICTORS {
        return Err(refuse!(
            E2BIG,
            "the limits are {PASSES} passes, {TIMER_TARGETS} targets and {EVICTORS} evictors"
        ));
    }
    sys::time_frames(frames, passes as u32, &mut ticks[..targets]);
    Ok(targets)
}
