//! The installed files, and each way to link them.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::commands::*;
use crate::server::{LINKS, Server};

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn dynamic_section(file: &Path) -> String {
    run(Command::new("readelf").arg("--dynamic").arg(file))
}

#[test]
fn both_libraries_export_the_headers_functions_and_nothing_else() {
    let header = fs::read_to_string(PREFIX.join("include/ringport.h")).unwrap();
    let code = header.lines().filter(|line| !line.starts_with(['/', '#', ' ']));
    let code = code.filter(|line| !line.starts_with("typedef"));
    let mut declared: Vec<_> =
        code.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next()).collect();
    declared.sort_unstable();
    assert!(declared.len() > 20 && declared.iter().all(|name| name.starts_with("ringport_")));

    for (library, table) in [("libringport.so", "--dynamic"), ("libringport.a", "--extern-only")] {
        let mut nm = Command::new("nm");
        let symbols = run(nm.args([table, "--defined-only"]).arg(PREFIX.join("lib").join(library)));
        let mut exported: Vec<_> = symbols.lines().filter_map(|x| x.split(' ').nth(2)).collect();
        exported.sort_unstable();
        assert_eq!(exported, declared, "{library}");
    }
}

#[test]
fn the_static_library_links_beside_another_rust_library() {
    let folder = TempDir::new().unwrap();
    let (other, program) = (folder.path().join("libother.a"), folder.path().join("beside"));
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=staticlib", "tests/programs/other.rs", "-o"]);
    run(rustc.arg(&other).current_dir(CAPI));

    let mut flags = pkg_config(&PREFIX.join("lib"), "--cflags --libs --static");
    *flags.iter_mut().find(|flag| *flag == "-lringport").unwrap() = "-l:libringport.a".into();
    let (other, server) = (vec![other.display().to_string()], Server::start());
    for order in [[&flags[..], &other], [&other, &flags]] {
        run(compiler(Path::new("tests/programs/beside.c"), &program).args(order.concat()));
        assert!(!dynamic_section(&program).contains("libringport"));
        for link in LINKS {
            run(native(&program).arg(server.address(link)));
        }
    }
}

#[test]
fn a_staged_install_names_its_final_place_and_cmake_finds_it_anywhere() {
    let folder = TempDir::new().unwrap();
    let (stage, project) = (folder.path().join("the stage"), folder.path().join("a project"));
    let prefix = folder.path().join("ring & port");
    let mut install = installer();
    run(install.env("DESTDIR", &stage).arg("--libdir=lib/a b").arg("--prefix").arg(&prefix));
    assert!(!prefix.exists());

    let libdir = stage.join(prefix.strip_prefix("/").unwrap()).join("lib/a b");
    let prefix = prefix.display();
    let flags = [&format!("-I{prefix}/include"), &format!("-L{prefix}/lib/a b"), "-lringport"];
    assert_eq!(pkg_config(&libdir, "--cflags --libs"), flags);
    assert_eq!(pkg_config(&libdir, "--modversion"), [VERSION]);

    let lists = manual("cmake").concat()
        + "add_executable(hello_static hello.c)
           target_link_libraries(hello_static PRIVATE ringport::ringport_static)
           find_package(ringport 0.999 QUIET)
           if(ringport_FOUND)
               message(FATAL_ERROR \"an older release was taken for a newer one\")
           endif()";
    fs::create_dir(&project).unwrap();
    fs::write(project.join("CMakeLists.txt"), lists).unwrap();
    fs::write(project.join("hello.c"), manual("c")[0]).unwrap();
    let package = format!("-Dringport_DIR={}/cmake/ringport", libdir.display());
    run(Command::new("cmake").args([".", &package]).current_dir(&project));
    run(Command::new("cmake").args(["--build", "."]).current_dir(&project));

    let server = Server::start();
    for (name, is_shared) in [("hello", true), ("hello_static", false)] {
        let program = project.join(name);
        assert_eq!(dynamic_section(&program).contains("[libringport.so.0]"), is_shared);
        let output = run(native(program).env_remove("LD_LIBRARY_PATH").arg(server.address("shm")));
        assert_eq!(output, manual("text")[0]);
    }
}

#[test]
fn the_installer_refuses_what_it_cannot_do_and_writes_nothing() {
    let stage = TempDir::new().unwrap();
    for (arguments, cause) in [
        (&["--prefix"][..], "--prefix needs a folder"),
        (&["--bindir", "bin"], "there is no option '--bindir'"),
        (&["--prefix", "a;b"], "cannot use a path with"),
        (&["--from", "absent"], "absent has no libraries"),
    ] {
        let output = installer().env("DESTDIR", stage.path()).args(arguments).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && stderr.contains(cause), "{arguments:?}: {stderr}");
    }
    assert_eq!(fs::read_dir(&stage).unwrap().count(), 0);
}
