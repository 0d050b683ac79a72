# SPDX-License-Identifier: GPL-2.0
# Entry points. The work is in scripts/; the module's rules are in Kbuild.

# KERNEL_SRC=DIR builds from that Linux 6.12.y tree, which stays unmodified.
export KERNEL_SRC
# CONFIG="FILE..." adds kernel options; bpf and debug-info name shipped fragments.
export CONFIG

.PHONY: all inert torture variants steps setup release debug stock tools run bench test shell install uninstall deb deb-check deb-test bare linux patches clean help
# Each step is parallel inside, and they share the cache.
.NOTPARALLEL:

all: tools release ## Set up, then build the release kernel, the module and the command

setup: ## Fetch the packages and tools that the build lacks
	@scripts/setup.sh build

# With the group of scripts/packages.txt that a target needs, before anything is built.
setup-%:
	@scripts/setup.sh build $*

release: setup ## Build the release kernel and its module
	@scripts/kernel.sh release

debug: setup-test ## Build the debug kernel (KASAN, lockdep) and its module
	@scripts/kernel.sh debug

stock: release ## Build the unpatched kernel that benchmarks compare with
	@scripts/kernel.sh stock

tools: setup ## Build the pagewise command and the guest programs
	@scripts/tools.sh

run: setup-demo all ## Run a real job with each policy off and on (NODES=4 for four nodes)
	@build/bin/pagewise demo --nodes $(or $(NODES),2)

bench: setup-bench all stock ## Run the benchmarks (POLICY=NAME for one; BENCH="OPTIONS" adds options)
	@build/bin/pagewise bench $(if $(POLICY),--policy $(POLICY)) $(BENCH)

test: ## Build everything and run all checks and tests (SUITE=NAME runs one)
	@scripts/test.sh $(SUITE)

inert: ## Run the policies' suites while each does nothing: they must notice (SUITE=NAME)
	@scripts/test.sh --inert $(SUITE)

torture: setup-torture debug tools ## Abuse the debug kernel with all policies on (MINUTES=120 SEED=1 PARTS=...)
	@scripts/torture.sh $(or $(MINUTES),120) $(or $(SEED),1) $(PARTS)

variants: setup ## Check that the series builds without NUMA, swap, THP, memcg, MGLRU, each policy or itself
	@scripts/variants.sh

steps: setup ## Check that the series builds and links at every patch (STEPS="FIRST LAST")
	@scripts/steps.sh $(STEPS)

shell: all ## Open a shell in a two-node guest (VM="OPTIONS" changes it)
	@build/bin/pagewise vm --nodes 2 --memory 1G --disk ext4 --swap 512M $(VM)

# Under sudo, building would start again in root's own cache.
install: $(if $(SUDO_USER),,all) ## Install the command and its guest kernels (PREFIX=/usr/local)
	@scripts/install.sh install

uninstall: ## Remove what make install put under PREFIX
	@scripts/install.sh uninstall

deb: setup-deb all ## Build Debian packages of the kernel, module and command (KERNEL_CONFIG=FILE)
	@scripts/deb.sh

deb-check: setup-deb ## Compile only the patched files and the module for KERNEL_CONFIG
	@scripts/deb.sh check

deb-test: setup-debian stock ## Install, boot and purge the packages of make deb in a Debian guest
	@scripts/deb-test.sh

bare: ## Make TARGET=run from a fresh clone in a bare Debian root (RELEASE=13 WITH=PACKAGES KEEP=DIR)
	@scripts/setup.sh debian
	@scripts/bare.sh "$(RELEASE)" "$(WITH)" "$(KEEP)" $(or $(TARGET),run)

linux: setup ## Create linux/, a git work tree with the series applied
	@scripts/series.sh tree

patches: ## Regenerate patches/ from the commits in linux/
	@scripts/series.sh export

clean: ## Remove build/; the cached kernels stay
	rm -rf build

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-9s %s\n", $$1, $$2 }' Makefile
