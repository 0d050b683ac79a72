# SPDX-License-Identifier: GPL-2.0
# Builds pagewise.ko: make -C PATCHED_KERNEL M=$PWD

obj-m := pagewise.o
pagewise-y := rust/module/pagewise.o

# Kbuild runs bindgen only for the kernel crate. Generate the declarations of
# the hooks here; every other type in them comes from kernel::bindings.
hook-headers := $(sort $(wildcard $(srctree)/include/linux/pagewise/*.h))
hook-exports := $(shell grep -ow 'pagewise_[a-z0-9_]*' $(objtree)/Module.symvers)

quiet_cmd_hooks = BINDGEN $@
      cmd_hooks = \
	$(BINDGEN) $< -o $@ --rust-target 1.68 --use-core --ctypes-prefix ffi \
		--no-layout-tests --no-doc-comments --no-derive-debug \
		--no-prepend-enum-name --no-recursive-allowlist \
		--allowlist-type 'pagewise_.*' --allowlist-var 'PAGEWISE_.*' \
		$(addprefix --allowlist-function ,$(hook-exports)) \
		-- --target=x86_64-linux-gnu -std=gnu11 -nostdinc -w $(LINUXINCLUDE) \
		-include $(srctree)/include/linux/compiler_types.h \
		-D__KERNEL__ -D__BINDGEN__ -DMODULE -DCC_USING_FENTRY \
		-DKBUILD_MODNAME='"pagewise"' $(addprefix -include ,$(hook-headers))

$(obj)/rust/module/sys/hooks_generated.rs: $(firstword $(hook-headers)) $(hook-headers) FORCE
	$(call if_changed,hooks)

$(obj)/rust/module/pagewise.o: $(obj)/rust/module/sys/hooks_generated.rs
targets += rust/module/sys/hooks_generated.rs
