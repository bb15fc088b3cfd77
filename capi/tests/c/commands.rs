//! Installing, compiling and running.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

pub(crate) const CAPI: &str = env!("CARGO_MANIFEST_DIR");

/// A prefix that holds the library that cargo built for these tests.
pub(crate) static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
    let prefix = Path::new(env!("CARGO_TARGET_TMPDIR")).join("the C library's prefix");
    let _ = fs::remove_dir_all(&prefix);
    run(installer().arg("--prefix").arg(&prefix));
    prefix
});

pub(crate) fn installer() -> Command {
    let mut install = Command::new(Path::new(CAPI).join("install"));
    let built = env::current_exe().unwrap().with_file_name("");
    install.env_remove("DESTDIR").arg("--from").arg(built);
    install
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|x| String::from_utf8_lossy(x));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

/// What pkg-config says of the library in `libdir`, split into words as `make` would.
pub(crate) fn pkg_config(libdir: &Path, options: &str) -> Vec<String> {
    let script = format!(r#"eval "printf '%s\n' $(pkg-config {options} ringport)""#);
    let mut shell = Command::new("sh");
    shell.args(["-c", &script]).env("PKG_CONFIG_LIBDIR", libdir.join("pkgconfig"));
    run(&mut shell).lines().map(String::from).collect()
}

/// A strict compiler for `source`, which is under `capi/` or absolute, with no library yet.
pub(crate) fn compiler(source: &Path, program: &Path) -> Command {
    let is_c = source.extension().is_some_and(|extension| extension == "c");
    let (name, standard) = if is_c { ("cc", "-std=c99") } else { ("c++", "-std=c++11") };
    let mut compiler = Command::new(name);
    compiler.args([standard, "-g", "-pthread", "-Wall", "-Wextra", "-pedantic", "-Werror"]);
    // scripts/check-compat names the `capi/` of a release here.
    let released = env::var_os("RINGPORT_C_SOURCES").map(PathBuf::from);
    if let Some(released) = &released {
        compiler.arg("-I").arg(released.join("include"));
    }
    compiler.arg(released.unwrap_or(CAPI.into()).join(source)).arg("-o").arg(program);
    compiler
}

/// Compiles `source` against the installed shared library.
pub(crate) fn compile(source: impl AsRef<Path>) -> PathBuf {
    let program = PREFIX.join(source.as_ref().file_stem().unwrap());
    let flags = pkg_config(&PREFIX.join("lib"), "--cflags --libs");
    run(compiler(source.as_ref(), &program).args(flags));
    program
}

/// A command that finds the installed library, and is ended if it hangs.
pub(crate) fn native(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--kill-after=5", "120"]).arg(program.as_ref());
    command.env("LD_LIBRARY_PATH", PREFIX.join("lib"));
    command.env("RINGPORT_TOKEN", crate::server::TOKEN);
    command
}

/// The same, and any memory error or leak fails it.
pub(crate) fn valgrind(program: &Path) -> Command {
    let mut command = native("valgrind");
    command.args(["--quiet", "--error-exitcode=99", "--fair-sched=yes", "--leak-check=full"]);
    command.arg(program);
    command
}

/// The blocks of `language` in the manual's page.
pub(crate) fn manual(language: &str) -> Vec<&'static str> {
    let blocks = include_str!("../../../docs/c.md").split("```").skip(1).step_by(2);
    let blocks = blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    blocks.collect()
}
