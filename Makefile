# SPDX-License-Identifier: GPL-2.0-only
# Linux's build reads Kbuild, not this file.

.PHONY: help run test lint bench install-tree

help:
	@echo 'make run                 set up, boot the kernel and show it at work'
	@echo 'make test                set up, then run the host, KUnit and guest tests'
	@echo 'make lint                rustfmt, clippy and shellcheck'
	@echo 'make bench [ONLY=name]   benchmarks beside stock Linux, three runs each or RUNS=n'
	@echo 'make install-tree KDIR=  add Pagewright to your own Linux 6.12 tree'

run:
	@scripts/qemu-run.sh -- pagewright-demo </dev/null

test:
	@scripts/test.sh

lint:
	@scripts/lint.sh

bench:
	@scripts/setup.sh --tests
	@scripts/with-toolchain.sh cargo run --quiet --release --locked --target-dir target --bin pagewright-bench -- --runs "$${RUNS:-3}" $$ONLY

install-tree:
	@scripts/install-tree.sh "$$KDIR"
