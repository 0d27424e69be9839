// SPDX-License-Identifier: GPL-2.0-only
//! Real programs give the same results under the library.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::Result;
use guest_tests::eventually;

use crate::{output, watched};

/// Runs a script with and without the library, and gives the library's report.
fn same_results(script: &str) -> Result<String> {
    const REPORT: &str = "/tmp/nightwatch report";
    fs::write(REPORT, "")?;
    let arguments = ["-eo", "pipefail", "-c", script];
    let plain = output(Command::new("bash").args(arguments).current_dir("/tmp"))?;
    let mut bash = watched("bash")?;
    let under = output(bash.args(arguments).current_dir("/tmp").env("NIGHTWATCH_REPORT", REPORT))?;
    assert!(!plain.is_empty());
    assert_eq!(plain, under);
    Ok(fs::read_to_string(REPORT)?)
}

fn ran(report: &str, program: &str) -> bool {
    report.lines().any(|line| line.contains(program) && line.ends_with(" cache=1048576"))
}

#[test]
fn python() -> Result<()> {
    // Two verdicts take about 16 passes, and the move comes after those.
    let report = same_results(
        "/usr/bin/python3 -S -c 'data = bytearray(range(256)) * 12288
print(sum(data.count(i) for i in range(48)), sorted({str(i): i for i in range(9000)})[::999])'",
    )?;
    let first = report.lines().find(|line| line.starts_with("context verdict=polluter"));
    assert!(
        first.is_some_and(|line| line.contains(" switched_to_restricted=3670016 ")),
        "{report}"
    );
    assert!(report.contains("python3"), "{report}");
    Ok(())
}

#[test]
fn gcc() -> Result<()> {
    // The program also shows that the monitor does not keep a process alive.
    fs::write(
        "/tmp/leave.c",
        "void *malloc(unsigned long), pthread_exit(void *); int puts(const char *);
         void *volatile kept;
         int main(void) { kept = malloc(8 << 20); puts(\"leaving\"); pthread_exit(0); }",
    )?;
    let report = same_results("gcc -O2 leave.c -o leave; cksum leave; timeout -s KILL 60 ./leave")?;
    assert!(ran(&report, "cc1") && report.contains("./leave+0x"), "{report}");
    Ok(())
}

#[test]
fn sqlite() -> Result<()> {
    let report = same_results(
        "sqlite3 :memory: 'create table t as select value k, printf(\"%0500d\", value * 7919 % 5003) v
           from generate_series(1, 4000); create index i on t(v);
           select count(*), sum(k), sum(length(v)) from t where v like \"%7\"'",
    )?;
    assert!(ran(&report, "sqlite3"), "{report}");
    Ok(())
}

#[test]
fn xz_with_two_threads() -> Result<()> {
    let report = same_results(
        "seq 40000 | xz -T2 -1 --block-size=64K | tee packed | cksum; xz -d <packed | cksum",
    )?;
    assert!(ran(&report, "xz"), "{report}");
    Ok(())
}

#[test]
fn bash() -> Result<()> {
    let report = same_results(
        "declare -A seen; for i in {1..1000}; do seen[k$i]=$((i * i)); text+=${seen[k$i]}; done
         echo ${#seen[@]} $(echo \"${text//1/one}\" | cksum) $( (exit 3) || echo $?)",
    )?;
    assert!(ran(&report, "bash"), "{report}");
    Ok(())
}

#[test]
fn a_forking_threaded_program_with_its_own_fault_handler() -> Result<()> {
    let report = same_results("nightwatch-workload forking 64")?;
    // Its forks and faults may leave the verdict unclear, but it has to have been watched.
    let is_judged = |line: &str| line.starts_with("context") && !line.contains("=unwatched");
    assert!(report.lines().any(is_judged), "{report}");
    Ok(())
}

#[test]
fn a_real_time_program_keeps_its_priority_to_itself_and_locks_little_more() -> Result<()> {
    fs::write(
        "/tmp/locks.c",
        "int mlockall(int), system(const char *); void *malloc(unsigned long), *volatile kept;
         int main(void) { kept = malloc(16 << 20); system(\"sleep 0.2\"); mlockall(3);
             return system(\"cd /proc/$PPID; grep VmLck status; cut -d' ' -f41 task/*/stat\"); }",
    )?;
    output(Command::new("gcc").args(["/tmp/locks.c", "-o", "/tmp/locks"]))?;
    let run = |chrt: &mut Command| -> Result<Vec<usize>> {
        let text = output(chrt.args(["-f", "80", "/tmp/locks"]))?;
        Ok(text.split_whitespace().filter_map(|word| word.parse().ok()).collect())
    };
    let (plain, ours) = (run(&mut Command::new("chrt"))?, run(&mut watched("chrt")?)?);
    println!("locked: {} KiB, and {} with glibc", ours[0], plain[0]);
    assert_eq!(ours[1..], [libc::SCHED_FIFO as usize, libc::SCHED_OTHER as usize]);
    assert!(ours[0] < plain[0] + (9 << 10));
    Ok(())
}

#[test]
fn a_killed_program_leaves_its_report() -> Result<()> {
    const REPORT: &str = "/tmp/killed";
    let mut stream = watched("nightwatch-workload")?;
    stream.args(["stream", "write", "malloc"]).env("NIGHTWATCH_REPORT", REPORT);
    let mut stream = stream.stdout(Stdio::null()).spawn()?;
    let read = || fs::read_to_string(REPORT).unwrap_or_default();
    let judged = eventually("there is a verdict", || Ok(read().contains("verdict=polluter")));
    stream.kill()?;
    stream.wait()?;
    judged?;
    assert!(read().matches("process ").count() == 1 && read().contains(" running="), "{}", read());
    Ok(())
}

#[test]
fn a_small_program_gets_no_thread() -> Result<()> {
    assert_eq!(output(watched("grep")?.args(["^Threads", "/proc/self/status"]))?, "Threads:\t1\n");
    Ok(())
}

#[test]
fn a_small_heap_takes_no_huge_page_and_a_large_one_does() -> Result<()> {
    let huge_kib = |command: &mut Command| -> Result<usize> {
        let text = output(command)?;
        let figure = text.lines().find_map(|line| line.strip_prefix("AnonHugePages:"));
        Ok(figure.expect("smaps_rollup has it").trim_end_matches("kB").trim().parse()?)
    };
    let script = "data = b'x' * (16 << 20); print(open('/proc/self/smaps_rollup').read())";
    let mut python = watched("/usr/bin/python3")?;
    // A monitor with time to spend would split them.
    python.args(["-S", "-c", script]).env_remove("NIGHTWATCH_BUDGET");
    let large = huge_kib(&mut python)?;
    assert!(large >= 8 << 10, "{large} KiB");
    // The C++ library allocates before a preloaded one's constructors run.
    for libraries in ["libnightwatch.so", "libnightwatch.so libstdc++.so.6"] {
        // The addresses are fixed, since a heap beside a 1 GiB boundary can get one: see the manual.
        let mut cat = watched("setarch")?;
        cat.args(["-R", "cat", "/proc/self/smaps_rollup"]).env("LD_PRELOAD", libraries);
        assert_eq!(huge_kib(&mut cat)?, 0, "{libraries}");
    }
    Ok(())
}
