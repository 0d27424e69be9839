// SPDX-License-Identifier: GPL-2.0-only
//! Sets memrig's marks from a shell in the guest.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use memrig::Mark;

const USAGE: &str = "\
usage: memrig start            begin a measured section
       memrig end              end it
       memrig exec COMMAND...  measure COMMAND, unless it marks sections of its own

Marks take effect in a guest of qemu-run.sh --rig, and do nothing elsewhere.";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    match arguments.as_slice() {
        [word] if word == "start" => Mark::Start.emit(),
        [word] if word == "end" => Mark::End.emit(),
        [word] if word == "--help" || word == "-h" => println!("{USAGE}"),
        [word, program, rest @ ..] if word == "exec" => {
            Mark::Command.emit();
            let error = Command::new(program).args(rest).exec();
            eprintln!("memrig: {}: {error}", program.to_string_lossy());
            let missing = error.kind() == std::io::ErrorKind::NotFound;
            return ExitCode::from(if missing { 127 } else { 126 });
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
