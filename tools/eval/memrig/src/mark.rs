// SPDX-License-Identifier: GPL-2.0-only
//! How the guest speaks to the rig: x86 no-ops that no compiler produces.

/// A signal from the guest. Outside the rig it is a no-op.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// Begins a section, and ends the one before it if that is still open.
    Start = 1,
    /// Ends a section. Dirty lines are written back and stay cached.
    End = 2,
    /// Begins a job on this CPU.
    JobStart = 3,
    /// Ends the job, whose modelled duration goes into the report.
    JobEnd = 4,
    /// Begins a section that is dropped if a `Start` follows.
    Command = 5,
}

impl Mark {
    /// In the order of their numbers.
    pub const ALL: [Mark; 5] =
        [Mark::Start, Mark::End, Mark::JobStart, Mark::JobEnd, Mark::Command];

    /// Executes the mark.
    #[inline(always)]
    pub fn emit(self) {
        match self {
            Mark::Start => nop::<{ Mark::Start as u8 }>(),
            Mark::End => nop::<{ Mark::End as u8 }>(),
            Mark::JobStart => nop::<{ Mark::JobStart as u8 }>(),
            Mark::JobEnd => nop::<{ Mark::JobEnd as u8 }>(),
            Mark::Command => nop::<{ Mark::Command as u8 }>(),
        }
    }

    /// The mark that an instruction stands for, if any.
    pub fn decode(instruction: &[u8]) -> Option<Mark> {
        match *instruction {
            [0x0f, 0x1f, 0x80, number, b'R', b'I', b'G'] => {
                Mark::ALL.into_iter().find(|&mark| mark as u8 == number)
            }
            _ => None,
        }
    }
}

#[inline(always)]
fn nop<const NUMBER: u8>() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the bytes are `nopl disp32(%rax)`, which does nothing. Without `nomem` the compiler
    // moves no access across it.
    unsafe {
        std::arch::asm!(
            ".byte 0x0f, 0x1f, 0x80, {}, 0x52, 0x49, 0x47",
            const NUMBER,
            options(nostack, preserves_flags)
        );
    }
}
