// SPDX-License-Identifier: GPL-2.0-only
//! Linux's own selftests, built from its source, on stock Linux, on ours with nothing set, and on
//! ours inside a group with 4 of 16 bins.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use system_tests::{guest_shell, host_shell};

const BUILD: &str = r#"
    linux=$(scripts/linux-tree.sh) to=$1
    make -s -C "$linux" O="$to/build" headers
    cd "$linux/tools/testing/selftests"
    touch "$to"/{local_config.h,local_config.h_gen,missing.h}
    build() {
        cc -O2 -w -U_FORTIFY_SOURCE -D_GNU_SOURCE -isystem "$to/build/usr/include" -I"$to" -I. -Icgroup/lib/include -I"$linux" \
            -isystem "$linux/tools/include/uapi" -o "$to/$(basename "$1" .c)" "$@" -pthread -lrt -lm -lnuma -lcap
    }
    # Linux 7 has renamed one of the common files, and moved the other.
    common=(mm/vm_util.c mm/*_settings.c)
    cgroup_util=$(find cgroup -name cgroup_util.c)
    for name in cow migration khugepaged compaction_test mremap_test mremap_dontunmap madv_populate \
        ksm_tests ksm_functional_tests; do
        build "mm/$name.c" "${common[@]}"
    done
    # Its one racy case fails as it starts, if at all, and so is run briefly and often.
    sed 's/>= RUNTIME/>= 2/' mm/migration.c >"$to/migration_briefly.c"
    build "$to/migration_briefly.c" "${common[@]}" -Imm
    for name in uffd-unit-tests uffd-stress; do build "mm/$name.c" "${common[@]}" mm/uffd-common.c; done
    # The cgroup suites rely on allocations that an optimiser removes.
    # In 6.12.121, test_core.c uses two names that nothing declares.
    grep -rq --include=cgroup_util.h cg_test_v1_named cgroup ||
        printf '#define CG_NAMED_NAME "selftest"\nstatic _Bool cg_test_v1_named;\n' >"$to/missing.h"
    # The two racy tests of test_memcontrol.c each get a program of their own.
    sed -E '/^\tT\(test_memcg_(min|low)\)/d' cgroup/test_memcontrol.c >"$to/test_memcontrol.c"
    for name in test_memcg_{min,low}; do sed "/^\tT(/{/($name)/!d}" cgroup/test_memcontrol.c >"$to/$name.c"; done
    for file in cgroup/test_{core,kill}.c "$to"/test_mem*.c; do build "$file" "$cgroup_util" -Icgroup -O0 -include "$to/missing.h"; done
    build dmabuf-heaps/dmabuf-heap.c"#;

const MM: [&str; 18] = [
    "cow",
    "khugepaged",
    "mremap_test",
    "mremap_dontunmap",
    "madv_populate",
    "ksm_tests -M -p 10",
    "ksm_tests -U",
    "ksm_tests -Z -p 10 -z 0",
    "ksm_tests -Z -p 10 -z 1",
    "ksm_tests -N -m 1",
    "ksm_tests -N -m 0",
    "ksm_functional_tests",
    "uffd-unit-tests",
    "uffd-stress anon 8 4",
    "uffd-stress shmem 8 4",
    "uffd-stress hugetlb 8 4",
    "dmabuf-heap",
    "compaction_test",
];

/// These fail now and then on stock Linux too. Each kernel runs them [`RUNS`] times, and the rates
/// are compared.
const RACY: [&str; 6] = [
    // These two take the end of a scan that ksmd had already begun for a whole one.
    "ksm_tests -U",
    "ksm_tests -N -m 1",
    // It counts on MADV_PAGEOUT to swap out every page, which is only advice.
    "khugepaged",
    // It goes on after 6 s, whether or not its children have filled the page cache.
    "test_memcg_min",
    // So does this, and reclaim can take a few MiB more than it allows.
    "test_memcg_low",
    // The migration of a shared huge page only tries its locks.
    "migration_briefly -t shared_anon_htlb",
];

const RUNS: usize = 30;

/// A kernel does worse if chance alone would leave it so far behind less often than this. That
/// catches a fall from 30 passes to 20, from 17 to 4, or from 10 to none.
const SIGNIFICANCE: f64 = 0.001;

/// How many cases of `cow` need a huge page, on Linux 6.12 and on Linux 7.
const COW_SKIPS: [usize; 2] = [174, 175];

/// The cgroup suites move processes to groups of their own beside this one. For them the other
/// bins are claimed, which leaves those groups the same four.
const CONSTRAIN: &str = "
    echo '12;13;19;20' >/sys/kernel/mm/palloc/bank_map
    cd /sys/fs/cgroup; echo +palloc >cgroup.subtree_control
    mkdir others; echo 4-15 >others/palloc.bins
    mkdir banks; echo 0-3 >banks/palloc.bins; echo $$ >banks/cgroup.procs";

/// What may go worse inside the group: how such a result starts and ends, and why.
const FOLLOWS_FROM_THE_GUARANTEE: [(&str, &str, &str); 8] = [
    ("cow: ", "Some(Skip)", "no huge page lies wholly in these bins"),
    ("khugepaged: ", "", "the same"),
    ("uffd-unit-tests: 41 ", "Some(Skip)", "the same, for Linux 7's minor-collapse"),
    ("compaction_test: ", "", "it locks most of RAM, and is killed once the bins are full"),
    ("ksm_tests -Z -p 10 -z 1: ", "", "no placed page is given up for the shared zero page"),
    ("ksm_functional_tests: 2 ", "", "the same"),
    ("ksm_functional_tests: 9 ", "None", "that failure leaves it one result short"),
    ("ksm_functional_tests: status", "", "the same"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Pass,
    Skip,
    Fail,
    /// So many runs of a racy command have passed.
    Rate(usize),
}

/// By command, number and name. A command's exit status counts as a result too.
type Results = BTreeMap<String, Verdict>;

fn parse(command: &str, text: &str, results: &mut Results) {
    for line in text.lines() {
        let (verdict, rest) = match line.strip_prefix("ok ").ok_or(line.strip_prefix("not ok ")) {
            Ok(rest) if rest.contains("# SKIP") => (Verdict::Skip, rest),
            Ok(rest) => (Verdict::Pass, rest),
            Err(Some(rest)) => (Verdict::Fail, rest),
            Err(None) => continue,
        };
        let number = rest.split(' ').next().unwrap_or_default();
        results.insert(format!("{command}: {number}"), verdict);
    }
    let verdict = match text.lines().last() {
        Some("status 0") => Verdict::Pass,
        Some("status 4") => Verdict::Skip,
        _ => Verdict::Fail,
    };
    results.insert(format!("{command}: status"), verdict);
}

/// The programs, built once. Their outputs stay beside them, to be read after a failure.
fn built() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join("selftests");
        let _ = fs::remove_dir_all(&built);
        fs::create_dir_all(&built).unwrap();
        host_shell(BUILD, &built);
        built
    })
}

/// Inside the group `khugepaged` always fails, which needs no rate.
fn runs(command: &str, prelude: &str) -> usize {
    if RACY.contains(&command) && (command != "khugepaged" || prelude.is_empty()) {
        RUNS
    } else {
        1
    }
}

fn run(commands: &[&str], cpus: &str, name: &str, kernel: &str, prelude: &str) -> Results {
    let (built, name) = (built(), format!("{}-{name}", commands[0].replace(' ', "_")));
    let mut script = format!(
        "mkfs.ext4 -q /dev/vda; mkdir /tmp/disk; mount /dev/vda /tmp/disk; mkswap -q /dev/vdb; swapon /dev/vdb
        echo '+memory +cpuset +pids' >/sys/fs/cgroup/cgroup.subtree_control; echo 32 >/proc/sys/vm/nr_hugepages
        {prelude}
        cd /tmp/disk; set +e; mkdir /mnt/share/{name}\n"
    );
    for (i, command) in commands.iter().enumerate() {
        if *command == "test_core" && !prelude.is_empty() {
            script += "echo 1 >/sys/fs/cgroup/others/palloc.exclusive\n";
        }
        let out = format!("/mnt/share/{name}/{i}");
        for run in 0..runs(command, prelude) {
            script += &format!(
                "timeout 900 /mnt/share/{command} >{out}.{run} 2>&1; printf '\\nstatus %s' $? >>{out}.{run}\n"
            );
        }
    }
    let heap = if kernel == "stock" { "cma=64M" } else { "cma_global=4x16M" };
    let share = built.to_str().unwrap();
    let machine =
        ["--memory", "2G", "--nodes", "2", "--disk", "1G", "--disk", "512M", "--timeout", "14400"];
    guest_shell(
        &[&machine[..], &["--kernel", kernel, "--append", heap, "--share", share, "--cpus", cpus]]
            .concat(),
        &script,
    );

    let mut results = Results::new();
    for (i, command) in commands.iter().enumerate() {
        let read = |run: usize, results: &mut Results| {
            let text = fs::read(built.join(&name).join(format!("{i}.{run}"))).unwrap();
            parse(command, &String::from_utf8_lossy(&text), results);
        };
        if !RACY.contains(command) {
            read(0, &mut results);
            continue;
        }
        let passes = (0..runs(command, prelude)).filter(|&run| {
            let mut one = Results::new();
            read(run, &mut one);
            one.values().all(|&verdict| verdict == Verdict::Pass)
        });
        let passes = passes.count();
        println!("{name}: {command} passes {passes} of {} times", runs(command, prelude));
        results.insert(format!("{command}: rate"), Verdict::Rate(passes));
    }
    let count = |wanted: Verdict| results.values().filter(|&&verdict| verdict == wanted).count();
    let [passed, skipped, failed] = [Verdict::Pass, Verdict::Skip, Verdict::Fail].map(count);
    println!("{name}: {passed} pass, {skipped} are skipped, {failed} fail");
    results
}

/// Fisher's exact test: the chance that of two equal kernels, which pass `stock + ours` times between
/// them, a given one passes no more than `ours` times.
fn chance_of(stock: usize, ours: usize) -> f64 {
    let ways = |n: usize, k: usize| -> f64 {
        (0..k).map(|i| n.saturating_sub(i) as f64 / (k - i) as f64).product()
    };
    let splits = (0..=ours).map(|few| ways(RUNS, few) * ways(RUNS, stock + ours - few));
    splits.sum::<f64>() / ways(2 * RUNS, stock + ours)
}

/// The results that are worse in `ours` than in `stock`.
fn worse(stock: &Results, ours: &Results) -> Vec<String> {
    let lost = stock.iter().filter(|&(name, verdict)| match (verdict, ours.get(name)) {
        (Verdict::Pass, own) => own != Some(&Verdict::Pass),
        (&Verdict::Rate(theirs), Some(&Verdict::Rate(own))) => {
            chance_of(theirs, own) < SIGNIFICANCE
        }
        _ => false,
    });
    lost.map(|(name, _)| format!("{name} {:?}", ours.get(name))).collect()
}

#[test]
fn a_fall_in_a_rate_is_told_from_chance() {
    let rate = |passes| Results::from([("racy".to_owned(), Verdict::Rate(passes))]);
    let is_worse = |(stock, ours)| !worse(&rate(stock), &rate(ours)).is_empty();
    assert_eq!([(30, 3), (30, 20), (17, 4), (10, 0)].map(is_worse), [true; 4]);
    assert_eq!([(30, 30), (30, 22), (17, 10), (3, 30)].map(is_worse), [false; 4]);
}

/// Fails unless stock Linux passes `least` results, and ours does as well.
fn compare(commands: &[&str], cpus: &str, least: usize) {
    let stock = run(commands, cpus, "stock", "stock", "");
    let idle = run(commands, cpus, "idle", "release", "");
    let (constrained, built) = (run(commands, cpus, "group", "release", CONSTRAIN), built());
    assert!(stock.values().filter(|&&verdict| verdict == Verdict::Pass).count() >= least);
    assert!(!stock.values().any(|&it| it == Verdict::Rate(0)), "a racy test never passes on stock");
    assert_eq!(worse(&stock, &idle), [""; 0], "the outputs are in {built:?}");
    let mut unexplained = worse(&stock, &constrained);
    for (start, end, why) in FOLLOWS_FROM_THE_GUARANTEE {
        let before = unexplained.len();
        unexplained.retain(|name| !(name.starts_with(start) && name.ends_with(end)));
        println!("{} of {start}: {why}", before - unexplained.len());
        if start == "cow: " && commands.contains(&"cow") {
            let is_linux_7 = std::env::var("PAGEWRIGHT_SERIES").is_ok_and(|series| series == "7");
            assert_eq!(before - unexplained.len(), COW_SKIPS[usize::from(is_linux_7)]);
        }
    }
    assert_eq!(unexplained, [""; 0], "the outputs are in {built:?}");
}

#[test]
fn mm_and_dmabuf_heaps() {
    compare(&MM, "2", 700);
}

#[test]
fn cgroup() {
    let commands =
        ["test_core", "test_kill", "test_memcontrol", "test_memcg_min", "test_memcg_low"];
    compare(&commands, "2", 20);
}

/// With fewer CPUs it skips itself, and with more the other suites are slow.
#[test]
fn migration_on_three_cpus() {
    compare(&["migration -T shared_anon_htlb", RACY[5]], "3", 4);
}
