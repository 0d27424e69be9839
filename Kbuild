# SPDX-License-Identifier: GPL-2.0-only
# Linux builds this folder as pagewright/. Crates start in the order in which they are listed.

ccflags-y += -I$(srctree)/mm

obj-y += $(addprefix rust/shim/,cgroup.o files.o folio.o machine.o mm.o paths.o zone.o)
obj-$(CONFIG_PAGEWRIGHT_COLORMAP) += rust/shim/colormap.o
obj-$(CONFIG_PAGEWRIGHT_FALLBACK) += rust/shim/fallback.o
obj-$(CONFIG_PAGEWRIGHT_WBUDDY) += rust/shim/wbuddy.o
obj-$(CONFIG_PAGEWRIGHT_KUNIT_TEST) += rust/shim/kunit.o rust/shim/fallback_kunit.o
obj-$(CONFIG_PAGEWRIGHT_CMA_GLOBAL) += rust/shim/cma_global.o rust/shim/cma_heap.o

obj-y += pagewright_core.o pagewright_sys.o pagewright.o
obj-$(CONFIG_PAGEWRIGHT_PALLOC) += palloc.o
obj-$(CONFIG_PAGEWRIGHT_COLORMAP) += colormap.o
obj-$(CONFIG_PAGEWRIGHT_FALLBACK) += fallback.o
obj-$(CONFIG_PAGEWRIGHT_CMA_GLOBAL) += cma_global.o
obj-$(CONFIG_PAGEWRIGHT_WBUDDY) += wbuddy.o
obj-$(CONFIG_PAGEWRIGHT_KUNIT_TEST) += pagewright_kunit.o

# The default scheme spells out every type of an iterator chain, which outgrows kallsyms.
rustflags-y += -Csymbol-mangling-version=legacy

targets += bindings.rs
clean-files += *.rmeta

# Lints our crates alone, which CLIPPY=1 cannot do.
ifdef PAGEWRIGHT_CLIPPY
RUSTC_OR_CLIPPY := $(CLIPPY_DRIVER) -Dwarnings
RUSTC_OR_CLIPPY_QUIET := CLIPPY
endif

# Linux's own rule for Rust, which knows only crates of one file that depend on `kernel` alone.
quiet_cmd_crate = $(RUSTC_OR_CLIPPY_QUIET) $@
      cmd_crate = PAGEWRIGHT_BINDINGS=$(abspath $(obj)/bindings.rs) $(rust_common_cmd) -L $(obj) \
	$(addprefix --extern ,$(uses)) --emit=metadata=$(obj)/lib$(basename $(notdir $@)).rmeta \
	--emit=obj=$@ $< $(cmd_objtool)

define rule_crate
	$(call cmd_and_fixdep,crate)
	$(call cmd,gen_objtooldep)
endef

# crate NAME,FOLDER,CRATES THAT IT USES
define crate
$(obj)/$1.o: private uses := $3
$(obj)/$1.o: $(src)/$2/lib.rs $(patsubst %,$(obj)/%.o,$3) FORCE
	+$$(call if_changed_rule,crate)
endef

frame := pagewright_core pagewright_sys pagewright

$(eval $(call crate,pagewright_core,rust/core/src,))
$(eval $(call crate,pagewright_sys,rust/sys,pagewright_core))
$(eval $(call crate,pagewright,rust/engine,pagewright_core pagewright_sys))
$(eval $(call crate,palloc,drivers/palloc,$(frame)))
$(eval $(call crate,colormap,mm/colormap,$(frame)))
$(eval $(call crate,fallback,mm/fallback,$(frame)))
$(eval $(call crate,cma_global,mm/cma_global,$(frame)))
$(eval $(call crate,wbuddy,mm/wbuddy,$(frame)))
$(eval $(call crate,pagewright_kunit,tests/kunit,$(frame)))
$(obj)/pagewright_kunit.o: $(if $(CONFIG_PAGEWRIGHT_FALLBACK),$(obj)/fallback.o)
$(obj)/pagewright_kunit.o: $(if $(CONFIG_PAGEWRIGHT_WBUDDY),$(obj)/wbuddy.o)

# Only our own declarations: the types that they mention come from kernel::bindings.
quiet_cmd_shim_bindings = BINDGEN $@
      cmd_shim_bindings = $(BINDGEN) $< --rust-target 1.68 --use-core --ctypes-prefix kernel::ffi \
	--no-layout-tests --no-doc-comments --no-debug '.*' --no-prepend-enum-name \
	--no-recursive-allowlist --allowlist-item '(pagewright|PAGEWRIGHT|colormap|COLOR)_.*' \
	-o $@ -- $(filter-out $(CC_FLAGS_LTO),$(c_flags)) -fno-builtin -D__BINDGEN__

$(obj)/bindings.rs: $(src)/rust/shim/shim.h FORCE
	$(call if_changed_dep,shim_bindings)

$(obj)/pagewright_sys.o: $(obj)/bindings.rs
