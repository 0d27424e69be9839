// SPDX-License-Identifier: GPL-2.0-only
//! Real programs to measure, and their input.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{ensure, Result};
use nightwatch_workloads::text;

const PYTHON: &str = "
import json
rows = [{'id': i, 'name': 'row%d' % i, 'text': 'x' * (i % 900)} for i in range(30000)]
for _ in range(2):
    rows = json.loads(json.dumps(rows))
    rows.sort(key=lambda row: row['name'])
print(len(rows))";

const SQL: &str = "
create table t as select value k, printf('%0100d', value * 7919 % 100003) v
    from generate_series(1, 60000);
create index i on t(v);
select count(*), sum(length(a.v)) from t a join t b on a.v = b.v;
select count(*) from (select v from t group by substr(v, 98) order by sum(k));";

const BASH: &str = "declare -A seen
for ((i = 0; i < 12000; i++)); do key=k$((i * 7919 % 5003)); seen[$key]+=${key/k/v}; done
echo ${#seen[@]}";

const PERL: &str = "my %count; for my $pass (1..3) { open my $in, '<', 'words' or die;
while (<$in>) { $count{$_}++ for split } } print scalar(keys %count)";

/// Each takes about a thousand million instructions.
pub const PROGRAMS: [(&str, &[&str]); 8] = [
    ("python3", &["/usr/bin/python3", "-c", PYTHON]),
    ("gcc", &["gcc", "-O2", "-S", "-o", "-", "source.c"]),
    ("sqlite3", &["sqlite3", ":memory:", SQL]),
    ("xz", &["xz", "-T2", "-3", "--block-size=1M", "-c", "words"]),
    ("bash", &["bash", "-c", BASH]),
    ("perl", &["perl", "-e", PERL]),
    ("sort", &["sort", "words", "words", "words", "words", "words", "words"]),
    ("bzip2", &["bzip2", "-c", "words"]),
];

fn source() -> String {
    let function = |i| {
        format!(
            "int f{i}(int *a, int n) {{ int s = {i}; for (int j = 0; j < n; j++) switch (a[j] % 4) {{
             case 0: s += a[j] * {i}; break; case 1: s ^= a[n - j] >> 3; break;
             default: for (int k = 0; k < j; k++) a[k] += s / ({i} + 3); }} return s; }}\n"
        )
    };
    (0..40).map(function).collect()
}

/// Writes the files that the programs read.
pub fn prepare() -> Result<()> {
    fs::write("/tmp/words", text(2 << 20))?;
    Ok(fs::write("/tmp/source.c", source())?)
}

/// Runs one with these further variables, and returns its output.
pub fn run(words: &[&str], variables: &[(&str, &str)]) -> Result<Vec<u8>> {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).current_dir("/tmp").stdin(Stdio::null());
    command.envs([("PYTHONHASHSEED", "0"), ("PERL_HASH_SEED", "0")]);
    let output = command.envs(variables.iter().copied()).output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && errors.is_empty(), "{}: {errors}", output.status);
    Ok(output.stdout)
}
