// SPDX-License-Identifier: GPL-2.0-only
//! What real programs do to a preloaded allocator, on any kernel.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;

fn library() -> PathBuf {
    env::current_exe().unwrap().with_file_name("libnightwatch.so")
}

/// A folder of programs and libraries that are built from C.
struct Built(TempDir);

impl Built {
    fn new(sources: &[(&str, &str)]) -> Built {
        const HEADERS: [&str; 7] =
            ["dlfcn", "link", "malloc", "pthread", "stdio", "stdlib", "string"];
        let folder = tempfile::tempdir().unwrap();
        for (name, source) in sources {
            fs::write(folder.path().join("source.c"), source).unwrap();
            let mut cc = Command::new("cc");
            cc.args([
                "-D_GNU_SOURCE",
                "-fno-builtin",
                "-Wl,-rpath,$ORIGIN",
                "source.c",
                "-o",
                name,
            ]);
            cc.args(HEADERS.map(|header| format!("--include={header}.h")));
            cc.args(name.ends_with(".so").then_some(["-shared", "-fPIC"]).iter().flatten());
            assert!(cc.current_dir(folder.path()).status().unwrap().success());
        }
        Built(folder)
    }

    fn main(&self) -> Command {
        Command::new(self.0.path().join("main"))
    }
}

/// The standard output and error of a command that succeeds.
fn output(command: &mut Command) -> [String; 2] {
    let output = command.output().unwrap();
    let texts = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success(), "{}: {texts:?}", output.status);
    texts
}

fn preloaded(command: &mut Command) -> String {
    let [out, errors] = output(command.env("LD_PRELOAD", library()).env("NIGHTWATCH_QUIET", "1"));
    assert_eq!(errors, "");
    out
}

#[test]
fn a_deeply_bound_plugin_shares_the_heap_and_keeps_its_own_symbols() {
    let plugin = r#"const char *who(void) { return "plugin"; }
        char *run(char *given) { free(realloc(given, 5000)); free(strdup("x"));
                                 return strcpy(calloc(1, 16), who()); }"#;
    let main = r#"int main(void) {
        dlopen("other.so", RTLD_NOW | RTLD_GLOBAL);
        char *(*run)(char *) = dlsym(dlopen("plugin.so", RTLD_LAZY | RTLD_DEEPBIND), "run");
        char *text = run(malloc(10)); puts(text); free(text); }"#;
    let other = r#"const char *who(void) { return "other"; }"#;
    let built = Built::new(&[("plugin.so", plugin), ("other.so", other), ("main", main)]);
    assert_eq!(preloaded(&mut built.main()), "plugin\n");
}

/// Each of two threads uses the family, and prints the usable size of 40 bytes: 40 in glibc.
const THREADS: &str = r#"void *work(void *handle) {
        void *(*get)(size_t) = dlsym(handle, "malloc"), *(*grow)(void *, size_t) = dlsym(handle, "realloc");
        size_t (*size)(void *) = dlsym(handle, "malloc_usable_size");
        void (*put)(void *) = dlsym(handle, "free");
        void *block = get(40); printf("%zu ", size(block)); put(grow(block, 9 << 20));
        free(aligned_alloc(64, 64)); free(calloc(3, 3)); mallinfo2(); return 0; }
    int main(int count, char **words) {
        void *handle = count > 1 ? dlopen(words[1], RTLD_NOW) : RTLD_DEFAULT; pthread_t thread;
        if (count > 1 && !handle) return fputs(dlerror(), stderr), 1;
        work(handle); pthread_create(&thread, 0, work, handle); return pthread_join(thread, 0); }"#;

#[test]
fn it_serves_under_dlopen() {
    assert_eq!(output(Built::new(&[("main", THREADS)]).main().arg(library()))[0], "48 48 ");
}

#[test]
fn with_an_audit_library_it_gives_way_to_glibc_and_names_a_remedy_that_works() {
    let audit = "unsigned la_version(unsigned version) { return version; }";
    let built = Built::new(&[("audit.so", audit), ("main", THREADS)]);
    let mut main = built.main();
    main.env("LD_AUDIT", built.0.path().join("audit.so")).env("LD_PRELOAD", library());
    let [sizes, complaint] = output(&mut main);
    assert_eq!(sizes, "40 40 ");
    let remedy = complaint.split(['=', ' ']).skip_while(|word| *word != "(GLIBC_TUNABLES");
    main.env("GLIBC_TUNABLES", remedy.skip(1).take(2).collect::<Vec<_>>().join("="));
    assert_eq!(preloaded(&mut main), "48 48 ");
}

#[test]
fn a_program_can_wrap_malloc_and_hold_a_lock_meanwhile() {
    let main = r#"static pthread_mutex_t lock; static int calls;
        void *malloc(size_t size) { pthread_mutex_lock(&lock); calls++;
            void *block = ((void *(*)(size_t))dlsym(RTLD_NEXT, "malloc"))(size);
            if (!block) abort();
            pthread_mutex_unlock(&lock); return block; }
        int main(void) { printf("%zu", malloc_usable_size(malloc(40))); return !calls; }"#;
    assert_eq!(preloaded(&mut Built::new(&[("main", main)]).main()), "48");
}

#[test]
fn a_growing_buffer_takes_little_more_memory_than_with_glibc() {
    let script = r#"$text .= "x" x 4096 for 1..38400; open my $in, "<", "/proc/self/status";
        /^VmHWM:\s*(\d+)/ and print $1 while <$in>"#;
    let mut perl = Command::new("perl");
    let plain: f64 = output(perl.args(["-e", script]))[0].parse().unwrap();
    let ours: f64 = preloaded(&mut perl).parse().unwrap();
    assert!(ours < 1.2 * plain, "{ours} KiB against {plain}");
}
