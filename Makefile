# SPDX-License-Identifier: GPL-2.0-only
# Linux's build reads Kbuild, not this file.

.PHONY: help run test test-all soak lint doc rust-analyzer bench deb install-tree

ifeq ($(origin LINUX),command line)
export PAGEWRIGHT_SERIES := $(LINUX)
endif
# Only on the command line: a variable that happens to be in the environment must not shorten a run.
ifeq ($(origin ONLY),command line)
ONE_SUITE := only "$$ONLY"
endif

help:
	@echo 'make run                 set up, boot the kernel and show it at work'
	@echo 'make test                set up, then run the host, KUnit, guest and system tests'
	@echo 'make test ONLY=name      one guest suite'
	@echo 'make test-all            the tests of make test, arm64, PREEMPT_RT, a distribution kernel, Linux 7, packages and'
	@echo '                         the selftests of Linux, less the parts that have passed with the same inputs'
	@echo 'make soak                stress and random changes: 30 minutes, 10 on 8 CPUs and 10 with KASAN; 300 full machines'
	@echo 'make lint                rustfmt, clippy and shellcheck'
	@echo 'make doc                 rustdoc of the kernel crates, in target/doc/kernel'
	@echo 'make rust-analyzer       rust-project.json, which tells an editor of the kernel crates'
	@echo 'make bench [ONLY=name]   benchmarks beside stock Linux, three runs each or RUNS=n'
	@echo 'make deb [CONFIG=file]   Debian packages of the kernel and the tools, in target/deb'
	@echo 'make install-tree KDIR=  add Pagewright to your own Linux tree, and with CONFIG=file configure it'
	@echo 'With LINUX=7, run, test, soak, bench and deb use Linux 7 instead of 6.12.'

run:
	@scripts/qemu-run.sh --memory 512M --append cma_global=4x32M -- pagewright-demo </dev/null

test:
	@scripts/test.sh $(ONE_SUITE)

test-all:
	@scripts/test.sh all $(ONE_SUITE)

soak:
	@scripts/test.sh soaks

lint:
	@scripts/lint.sh

doc:
	@scripts/doc.sh

rust-analyzer:
	@scripts/rust-analyzer.sh

bench:
	@scripts/setup.sh --tests
	@scripts/with-toolchain.sh cargo run --quiet --release --locked --target-dir target --bin pagewright-bench -- --runs "$${RUNS:-3}" $$ONLY

deb:
	@scripts/deb.sh

install-tree:
	@scripts/install-tree.sh "$$KDIR"
