// SPDX-License-Identifier: GPL-2.0-only
//! Makes plugins that are opened with `RTLD_DEEPBIND` use this allocator too.
//!
//! Such a plugin finds `free` in glibc before it looks at preloaded libraries, and would give it our
//! blocks. So before the first is opened, the entries in glibc's symbol table are pointed here.

use std::arch::naked_asm;
use std::ffi::{c_char, c_int, c_void, CStr};
use std::sync::OnceLock;
use std::{mem, ptr, slice};

use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Sym};
use nightwatch_alloc::raw::parts;

use crate::server::{self, Server};

#[rustfmt::skip]
const FAMILY: [&CStr; 20] = [
    c"malloc", c"calloc", c"realloc", c"reallocarray", c"free", c"cfree", c"free_sized",
    c"free_aligned_sized", c"memalign", c"aligned_alloc", c"posix_memalign", c"valloc", c"pvalloc",
    c"malloc_usable_size", c"malloc_trim", c"mallopt", c"mallinfo", c"mallinfo2", c"malloc_stats",
    c"malloc_info",
];

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;

/// An entry, and the function that lookups which end there are to give.
type Change = (*mut Elf64_Sym, usize);

/// The C library, as it is loaded.
struct Glibc {
    base: usize,
    segments: &'static [Elf64_Phdr],
}

impl Glibc {
    fn find() -> Option<Glibc> {
        // SAFETY: zeroes are a valid `Dl_info`. The library is never unloaded, and its first segment
        // starts with its headers, at the address from which its symbols' values count.
        unsafe {
            let mut info: libc::Dl_info = mem::zeroed();
            let function = libc::dlsym(libc::RTLD_NEXT, c"__libc_malloc".as_ptr());
            (libc::dladdr(function, &mut info) != 0).then_some(())?;
            let (base, header) = (info.dli_fbase as usize, &*info.dli_fbase.cast::<Elf64_Ehdr>());
            let first = (base + header.e_phoff as usize) as *const Elf64_Phdr;
            Some(Glibc { base, segments: slice::from_raw_parts(first, header.e_phnum.into()) })
        }
    }

    /// The table that the dynamic section has under this tag.
    fn table<T>(&self, tag: usize) -> Option<*mut T> {
        let dynamic = self.segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?;
        let first = (self.base + dynamic.p_vaddr as usize) as *const [usize; 2];
        // SAFETY: the segment is an array of such pairs.
        let entries = unsafe { slice::from_raw_parts(first, dynamic.p_memsz as usize / 16) };
        let [_, address] = *entries.iter().find(|entry| entry[0] == tag)?;
        // The loader has relocated it, unless the section is read-only.
        Some(if address < self.base { self.base + address } else { address } as *mut T)
    }

    /// The entries of all versions of a symbol.
    fn symbols(&self, name: &CStr) -> Option<Vec<*mut Elf64_Sym>> {
        let (hashes, strings) = (self.table::<u32>(DT_GNU_HASH)?, self.table::<c_char>(DT_STRTAB)?);
        let (symbols, mut found) = (self.table::<Elf64_Sym>(DT_SYMTAB)?, Vec::new());
        let step = |hash: u32, &byte: &u8| hash.wrapping_mul(33).wrapping_add(byte.into());
        let hash = name.to_bytes().iter().fold(5381, step) as usize;
        // SAFETY: this reads the tables as the loader does. A header of four words and a Bloom filter
        // come before the buckets, and each bucket's chain ends with an odd word.
        unsafe {
            let [count, first, filter] = [0, 1, 2].map(|word| *hashes.add(word) as usize);
            let buckets = hashes.add(4 + 2 * filter);
            let mut index = *buckets.add(hash % count) as usize;
            while index >= first {
                let symbol = symbols.add(index);
                if CStr::from_ptr(strings.add((*symbol).st_name as usize)) == name {
                    found.push(symbol);
                }
                index = if *buckets.add(count + index - first) & 1 == 0 { index + 1 } else { 0 };
            }
        }
        Some(found)
    }

    fn redirect(&self, (symbol, function): Change) -> Option<()> {
        let value = symbol.wrapping_byte_add(mem::offset_of!(Elf64_Sym, st_value)).cast::<usize>();
        let holds = |segment: &&Elf64_Phdr| {
            let offset = (value as usize - self.base).wrapping_sub(segment.p_vaddr as usize);
            segment.p_type == libc::PT_LOAD && offset < segment.p_memsz as usize
        };
        let flags = self.segments.iter().find(holds)?.p_flags;
        let has = |flag: u32, access: c_int| if flags & flag != 0 { access } else { 0 };
        let access =
            libc::PROT_READ | has(libc::PF_W, libc::PROT_WRITE) | has(libc::PF_X, libc::PROT_EXEC);
        let page = (value as usize & !(parts::page_size() - 1)) as *mut c_void;
        // SAFETY: the page only gains a right, for one aligned store. Another thread that looks the
        // symbol up meanwhile gets one function or the other.
        unsafe {
            (libc::mprotect(page, 1, access | libc::PROT_WRITE) == 0).then_some(())?;
            ptr::write_volatile(value, function.wrapping_sub(self.base));
            libc::mprotect(page, 1, access);
        }
        Some(())
    }
}

fn changes() -> Option<(Glibc, Vec<Change>)> {
    let (glibc, mut changes) = (Glibc::find()?, Vec::new());
    for name in FAMILY {
        // SAFETY: the name ends in a NUL.
        let function = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) } as usize;
        changes.extend(glibc.symbols(name)?.into_iter().map(|symbol| (symbol, function)));
    }
    Some((glibc, changes))
}

/// glibc's `dlopen`, and the flags to call it with.
#[repr(C)]
struct Call(usize, isize);

extern "C" fn prepare(mut flags: c_int) -> Call {
    static IS_REDIRECTED: OnceLock<bool> = OnceLock::new();
    if flags & libc::RTLD_DEEPBIND != 0 && server::get() == Server::NightWatch {
        // The loader is asked before the cell is locked: a constructor may get here with its lock held.
        let changes = IS_REDIRECTED.get().is_none().then(changes).flatten();
        let is_redirected = IS_REDIRECTED.get_or_init(|| {
            let redirect = |(glibc, all): (Glibc, Vec<Change>)| {
                all.into_iter().try_for_each(|it| glibc.redirect(it))
            };
            let is_done = changes.and_then(redirect).is_some();
            if !is_done {
                parts::say("cannot change glibc's symbol table; ignoring RTLD_DEEPBIND");
            }
            is_done
        });
        flags &= if *is_redirected { !0 } else { !libc::RTLD_DEEPBIND };
    }
    Call(next!(dlopen), flags as isize)
}

/// Jumps to glibc's, which goes by the return address to find the caller's search path.
// SAFETY: the name and the return address are kept across a call with an aligned stack, and a `Call`
// comes back in two registers.
#[unsafe(naked)]
#[no_mangle]
pub unsafe extern "C" fn dlopen(name: *const c_char, flags: c_int) -> *mut c_void {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        "push rdi", "mov edi, esi", "call {}", "pop rdi", "mov esi, edx", "jmp rax",
        sym prepare,
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        "stp x0, x30, [sp, #-16]!", "mov w0, w1", "bl {}", "mov x16, x0", "ldp x0, x30, [sp], #16",
        "br x16",
        sym prepare,
    );
}
