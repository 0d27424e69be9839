# SPDX-License-Identifier: GPL-2.0-only
# Linux builds this folder as pagewright/. Crates start in the order in which they are listed.

ccflags-y += -I$(srctree)/mm

# crate NAME,FOLDER,CRATES THAT IT USES,HEADER OF ITS HELPERS
# Without a header it has no bindings, and so no way to call C of its own.
define crate
obj-y += $1.o
crates += $1
crate-lines += '$1 $2 $(if $4,$(abspath $(obj))/$1_bindings.rs,-) $3'
$(obj)/$1.o $(obj)/$1.doc: private uses := $3
$(obj)/$1.o: $(src)/$2/lib.rs $(patsubst %,$(obj)/%.o,$3) $(if $4,$(obj)/$1_bindings.rs) FORCE
	+$$(call if_changed_rule,crate)
$(obj)/$1.doc: $(src)/$2/lib.rs $(obj)/$1.o $(patsubst %,$(obj)/%.doc,$3) FORCE
	+$$(call cmd,crate_doc)
ifneq ($4,)
targets += $1_bindings.rs
$(obj)/$1_bindings.rs: $(src)/$4 FORCE
	$$(call if_changed_dep,crate_bindings)
endif
endef

shared := pagewright_core pagewright_sys pagewright

# policy OPTION,FOLDER,C OBJECTS
define policy
ifdef CONFIG_PAGEWRIGHT_$1
policies += $(notdir $2)
obj-y += $(addprefix $2/,$3)
$(call crate,$(notdir $2),$2,$(shared),$(if $3,$2/helpers.h))
endif
endef

obj-y += $(addprefix rust/helpers/,cgroup.o files.o folio.o hooks.o machine.o pagewalk.o percpu.o settings.o trace.o worker.o zone.o)
$(eval $(call crate,pagewright_core,rust/core/src))
$(eval $(call crate,pagewright_sys,rust/sys,pagewright_core,rust/helpers/helpers.h))
$(eval $(call crate,pagewright,rust/engine,pagewright_core pagewright_sys))

$(eval $(call policy,PALLOC,drivers/palloc))
$(eval $(call policy,COLORMAP,mm/colormap,helpers.o helpers_timer.o))
$(eval $(call policy,FALLBACK,mm/fallback,helpers.o $(if $(CONFIG_PAGEWRIGHT_KUNIT_TEST),helpers_kunit.o)))
$(eval $(call policy,CMA_GLOBAL,mm/cma_global,helpers.o helpers_dma.o helpers_heap.o))
$(eval $(call policy,WBUDDY,mm/wbuddy,helpers.o helpers_dirty.o))

ifdef CONFIG_PAGEWRIGHT_KUNIT_TEST
obj-y += rust/helpers/kunit.o
$(eval $(call crate,pagewright_kunit,tests/kunit,$(shared) $(policies)))
endif

# The default scheme spells out every type of an iterator chain, which outgrows kallsyms.
rustflags-y += -Csymbol-mangling-version=legacy
rustflags-y += --cfg=linux_$(VERSION)

clean-files += *.rmeta crates.list doc

# Lints our crates alone, which CLIPPY=1 cannot do.
ifdef PAGEWRIGHT_CLIPPY
RUSTC_OR_CLIPPY := $(CLIPPY_DRIVER) -Dwarnings
RUSTC_OR_CLIPPY_QUIET := CLIPPY
endif

crate_env = PAGEWRIGHT_BINDINGS=$(abspath $(basename $@))_bindings.rs
crate_externs = -L $(obj) $(addprefix --extern ,$(uses))
# Linux 6.12 names a crate after its object, and Linux 7 after its file.
crate_name = $(if $(filter 6,$(VERSION)),,--crate-name $(basename $(notdir $@)))

# Linux's own rule for Rust, which knows only crates of one file that depend on `kernel` alone.
quiet_cmd_crate = $(RUSTC_OR_CLIPPY_QUIET) $@
      cmd_crate = $(crate_env) $(rust_common_cmd) $(crate_name) $(crate_externs) \
	--emit=metadata=$(obj)/lib$(basename $(notdir $@)).rmeta --emit=obj=$@ $< $(cmd_objtool)

define rule_crate
	$(call cmd_and_fixdep,crate)
	$(call cmd,gen_objtooldep)
endef

# Bindgen parses with libclang, which rejects many of GCC's flags. It gets only those that can change
# a declaration.
bindgen-target-x86 := --target=x86_64-linux-gnu
bindgen-target-arm64 := --target=aarch64-linux-gnu
bindgen-flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(or $(filter --target=%,$(c_flags)),$(bindgen-target-$(SRCARCH))) \
	$(filter -D% -U% -O% -std=% -m%-endian -fms-% -fshort-wchar -funsigned-char,$(c_flags)) \
	-w -fno-builtin -D__BINDGEN__

# The declarations of the header's own folder, and of the headers in include/ that are named after
# it. The types that they mention come from kernel::bindings.
bindgen-files = $(if $(findstring /rust/helpers/,$<),.*/(rust/helpers/(mm/)?\w+|linux/pagewright)\.h,$(call named-for,$(notdir $(<D))))
named-for = .*/($1/helpers|linux/(pagewright_)?$1)\.h

quiet_cmd_crate_bindings = BINDGEN $@
      cmd_crate_bindings = $(BINDGEN) $< --rust-target 1.68 --use-core --ctypes-prefix kernel::ffi \
	--no-layout-tests --no-doc-comments --no-debug '.*' --no-prepend-enum-name \
	--no-recursive-allowlist --allowlist-file '$(bindgen-files)' --blocklist-function '__.*' \
	-o $@ -- $(bindgen-flags)

# For `make doc`. It writes to doc/.
quiet_cmd_crate_doc = RUSTDOC $(basename $@)
      cmd_crate_doc = $(crate_env) RUST_MODFILE=$(modfile) $(RUSTDOC) $(rust_flags) -Dwarnings \
	-Zunstable-options -Zcrate-attr=no_std -Zcrate-attr='feature($(rust_allowed_features))' \
	--extern kernel -L $(objtree)/rust $(crate_externs) \
	--sysroot=/dev/null --document-private-items -Arustdoc::private_intra_doc_links \
	--enable-index-page --crate-name $(basename $(notdir $@)) --output $(obj)/doc $<
always-$(PAGEWRIGHT_DOC) += $(addsuffix .doc,$(crates))

# For `make rust-analyzer`: each crate's name, folder, bindings and the crates that it uses.
always-$(PAGEWRIGHT_LIST) += crates.list
$(obj)/crates.list: FORCE
	$(Q)printf '%s\n' $(crate-lines) >$@
