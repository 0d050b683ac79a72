# SPDX-License-Identifier: GPL-2.0
# Builds pagewise.ko: make -C PATCHED_KERNEL M=$PWD [PAGEWISE_EXAMPLE=y]

obj-m := pagewise.o
pagewise-y := rust/module/pagewise.o rust/module/sys/helpers.o

CFLAGS_rust/module/sys/helpers.o += -Wno-missing-prototypes -Wno-missing-declarations
rustflags-$(PAGEWISE_EXAMPLE) += --cfg PAGEWISE_EXAMPLE
# A wrong number may cost speed, but not a panic. Tests on a debug kernel still catch it.
rustflags-y += $(if $(CONFIG_RUST_DEBUG_ASSERTIONS),,-Coverflow-checks=n)

# Kbuild runs bindgen only for the kernel crate. Generate the declarations of the
# hooks and the helpers here; every other type in them comes from kernel::bindings.
hook-headers := $(wildcard $(srctree)/include/linux/pagewise/*.h)
hook-exports := $(shell grep -ow 'pagewise_[a-z0-9_]*' $(objtree)/Module.symvers)

quiet_cmd_raw = BINDGEN $@
      cmd_raw = \
	$(BINDGEN) $< -o $@ --rust-target 1.68 --use-core --ctypes-prefix ffi \
		--no-layout-tests --no-doc-comments --no-derive-debug \
		--no-prepend-enum-name --no-recursive-allowlist \
		--allowlist-type 'pagewise_.*|new_folio_t' \
		--allowlist-var 'pagewise_.*|PAGEWISE_.*|PW_.*' --allowlist-function 'pw_.*' \
		--blocklist-item pagewise_ncc_mops \
		$(addprefix --allowlist-function ,$(hook-exports)) \
		-- --target=x86_64-linux-gnu -std=gnu11 -funsigned-char -nostdinc -w $(LINUXINCLUDE) \
		-include $(srctree)/include/linux/compiler_types.h \
		-D__KERNEL__ -D__BINDGEN__ -DMODULE -DCC_USING_FENTRY -DKBUILD_MODNAME='"pagewise"'

$(obj)/rust/module/sys/raw_generated.rs: $(src)/rust/module/sys/helpers.c $(hook-headers) FORCE
	$(call if_changed,raw)

$(obj)/rust/module/pagewise.o: $(obj)/rust/module/sys/raw_generated.rs
targets += rust/module/sys/raw_generated.rs
