// SPDX-License-Identifier: GPL-2.0-only
//! Helpers for tests that boot a guest and judge it from outside.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

/// The root of the checkout.
pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// `scripts/qemu-run.sh` on the debug kernel; a `--kernel` among `options` overrides that.
pub fn qemu_run(options: &[&str], command: &[&str]) -> Command {
    let mut run = Command::new(checkout().join("scripts/qemu-run.sh"));
    run.args(["--kernel", "debug"]).args(options).arg("--").args(command).stdin(Stdio::null());
    run
}

/// Runs `script` in a guest's shell and returns its standard output. Any failure panics.
pub fn guest_shell(options: &[&str], script: &str) -> String {
    let Output { status, stdout, stderr } =
        qemu_run(options, &["sh", "-ec", script]).output().expect("qemu-run.sh starts");
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(status.success(), "{status}\n{stdout}\n{}", String::from_utf8_lossy(&stderr));
    stdout
}

/// Runs a bash script at the checkout's root, with a scratch directory as `$1`, and returns its
/// standard output. Any failure panics.
pub fn host_shell(script: &str, scratch: &Path) -> String {
    let mut bash = Command::new("bash");
    bash.args(["-euo", "pipefail", "-c", script, "script"]).arg(scratch).current_dir(checkout());
    let Output { status, stdout, .. } =
        bash.stderr(Stdio::inherit()).output().expect("bash starts");
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(status.success(), "{script}: {status}\n{stdout}");
    stdout
}

/// Installs the tools in a scratch root, and builds one of `programs/` there with what pkg-config
/// says of libcmt.
pub fn scratch_with_program(name: &str) -> tempfile::TempDir {
    let scratch = tempfile::TempDir::new().expect("a scratch directory can be made");
    let script = format!(
        r#"scripts/install-tools.sh "$1"
        cc -O2 -Wall -Wextra -Werror -o "$1/{name}" tests/system/programs/{name}.c \
            $(PKG_CONFIG_PATH="$1/lib/pkgconfig" pkg-config --cflags --libs cmt)"#
    );
    host_shell(&script, scratch.path());
    scratch
}
