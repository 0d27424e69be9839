// SPDX-License-Identifier: GPL-2.0-only
//! Call stacks, and a memory of recent ones that spares the unwinder.

use std::ffi::{c_int, c_void, CStr};
use std::mem;
use std::ops::Range;

/// The frames that belong to NightWatch: [`Trace::unwind`], the predictor and the slow path.
const OWN_FRAMES: usize = 3;
/// The program's frames that make up a context.
const DEPTH: usize = 10;
const FRAMES: usize = OWN_FRAMES + DEPTH;

/// Return addresses, innermost first, and 0 past the outermost.
pub type Stack = [usize; DEPTH];

extern "C" {
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, &mut Trace) -> c_int,
        trace: &mut Trace,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_GetCFA(frame: *mut c_void) -> usize;
}

/// A call stack, and where on the thread's stack its return addresses were.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Trace {
    /// The address of a local variable of the predictor.
    anchor: usize,
    frames: usize,
    addresses: [usize; FRAMES],
    slots: [usize; FRAMES],
}

extern "C" fn visit(frame: *mut c_void, trace: &mut Trace) -> c_int {
    const CONTINUE: c_int = 0;
    const STOP: c_int = 5;
    // SAFETY: `frame` is the unwinder's, and valid during this call.
    let (address, top) = unsafe { (_Unwind_GetIP(frame), _Unwind_GetCFA(frame)) };
    if address == 0 || trace.frames == FRAMES {
        return STOP;
    }
    trace.addresses[trace.frames] = address;
    trace.slots[trace.frames] = top.wrapping_sub(size_of::<usize>());
    trace.frames += 1;
    CONTINUE
}

impl Trace {
    /// The caller's stack, by the unwind tables. `anchor` is a local variable of the caller.
    #[inline(never)]
    pub fn unwind(anchor: &u8) -> Trace {
        let mut trace = Trace { anchor: anchor as *const u8 as usize, ..Trace::default() };
        // SAFETY: `visit` has the type that the unwinder calls, and gets `trace` back.
        unsafe { _Unwind_Backtrace(visit, &mut trace) };
        std::hint::black_box(trace)
    }

    pub fn stack(&self) -> Stack {
        std::array::from_fn(|frame| self.addresses[OWN_FRAMES + frame])
    }

    /// Whether the function that owns `anchor` has been reached by the same calls as then.
    fn recurs(&self, anchor: usize) -> bool {
        // The first two return addresses lie below the anchor, and are dead by now.
        let mut frames = self.slots.iter().zip(&self.addresses).take(self.frames).skip(2);
        // SAFETY: `Recent::remember` keeps only traces whose slots climb from the anchor in small
        // steps. The anchor is in a live frame of this thread, and each return address that is
        // still in its slot shows that the frame which holds the next slot is live too.
        let is_in_place =
            |(&slot, &address)| unsafe { (slot as *const usize).read_volatile() } == address;
        self.anchor == anchor && frames.all(is_in_place)
    }
}

/// Recent traces, each with a value. Checking one takes a hundredth of the time of unwinding.
pub struct Recent<T> {
    sets: Vec<Vec<(Trace, T)>>,
}

impl<T: Copy> Recent<T> {
    const SETS: usize = 61;
    const WAYS: usize = 8;
    /// A longer step from one frame to the next may be a change of stack.
    const LARGEST_FRAME: usize = 128 << 10;

    pub const fn new() -> Self {
        Recent { sets: Vec::new() }
    }

    /// The value of a trace that recurs and is `wanted`.
    pub fn find(&self, anchor: &u8, wanted: impl Fn(T) -> bool) -> Option<T> {
        let anchor = anchor as *const u8 as usize;
        let mut set = self.sets.get(anchor % Self::SETS)?.iter().rev();
        set.find(|(trace, value)| wanted(*value) && trace.recurs(anchor)).map(|&(_, value)| value)
    }

    pub fn remember(&mut self, trace: Trace, value: T) {
        let mut below = trace.anchor;
        let climbs = trace.slots.iter().take(trace.frames).skip(2).all(|&slot| {
            let step = slot.wrapping_sub(mem::replace(&mut below, slot));
            step < Self::LARGEST_FRAME && slot % size_of::<usize>() == 0
        });
        // Elsewhere a return address has no fixed place in its frame.
        if cfg!(target_arch = "x86_64") && trace.frames > OWN_FRAMES && climbs {
            self.sets.resize_with(Self::SETS, Vec::new);
            let set = &mut self.sets[trace.anchor % Self::SETS];
            if set.len() == Self::WAYS {
                set.remove(0);
            }
            set.push((trace, value));
        }
    }
}

/// `file+offset`, as `addr2line` takes them, with the name of an exported function if it has one.
pub fn describe(address: usize) -> String {
    // SAFETY: zeroes are a valid `Dl_info`. `dladdr` takes any address, and gives strings that are
    // null or end in a NUL.
    unsafe {
        let mut info: libc::Dl_info = mem::zeroed();
        if libc::dladdr(address as *const c_void, &mut info) == 0 || info.dli_fname.is_null() {
            return format!("{address:#x}");
        }
        let text = |name| CStr::from_ptr(name).to_string_lossy().escape_debug().to_string();
        let place = format!("{}+{:#x}", text(info.dli_fname), address - info.dli_fbase as usize);
        match info.dli_sname.is_null() {
            true => place,
            false => format!("{place} ({})", text(info.dli_sname)),
        }
    }
}

/// The files that a process has mapped: the addresses, the name and where the file starts.
pub struct Files<'a>(Vec<(Range<usize>, &'a str, usize)>);

impl<'a> Files<'a> {
    /// From the text of `/proc/self/maps`.
    pub fn new(maps: &'a str) -> Files<'a> {
        let mut last = ("", 0);
        let parse = |line: &'a str| {
            let mut numbers =
                line.split(['-', ' ']).map(|text| usize::from_str_radix(text, 16).ok());
            let (range, name) = (numbers.next()??..numbers.next()??, &line[line.find('/')?..]);
            last = if last.0 == name { last } else { (name, range.start) };
            Some((range, name, last.1))
        };
        Files(maps.lines().filter_map(parse).collect())
    }

    /// As [`describe`], without a symbol.
    pub fn describe(&self, address: usize) -> String {
        match self.0.iter().find(|file| file.0.contains(&address)) {
            Some((_, name, start)) => format!("{}+{:#x}", name.escape_debug(), address - start),
            None => format!("{address:#x}"),
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use std::hint::black_box;

    use super::*;

    /// The stack as remembered, if it is, and as unwound.
    #[inline(never)]
    fn predictor(recent: &mut Recent<Stack>) -> (Option<Stack>, Stack) {
        let anchor = 0;
        let found = recent.find(&anchor, |_| true);
        let trace = Trace::unwind(&anchor);
        recent.remember(trace, trace.stack());
        (found, trace.stack())
    }

    #[inline(never)]
    fn slow_path(recent: &mut Recent<Stack>) -> (Option<Stack>, Stack) {
        black_box(predictor(recent))
    }

    #[test]
    fn two_call_sites_at_one_depth_are_told_apart_and_recognised() {
        let mut recent = Recent::new();
        for turn in 0..black_box(3) {
            let (first, second) = (slow_path(&mut recent), slow_path(&mut recent));
            assert_ne!(first.1, second.1);
            for (found, unwound) in [first, second] {
                assert_eq!(found, (black_box(turn) > 0).then_some(unwound));
            }
        }
    }
}
