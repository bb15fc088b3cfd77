//! A job for each member of a folder.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

const EACH: &str = r#"
    cells.pages.file = "pages"
    cells.mark.value = "!"
    [transformers.loud]
    inputs = { page = "pages", mark = "mark" }
    each = "page"
    shell = '{ cat MEMBER; tr a-z A-Z < page; printf %s "$mark"; } > RESULT'
    output = "out"
"#;

#[test]
fn any_file_name_gets_a_job_and_one_edit_reruns_one() {
    let (home, long) = (project(EACH), "x".repeat(255));
    let mut names: Vec<&[u8]> = vec![b"a.b", b"a_b", b"sub/result", b"-rf", b"caf\xe9"];
    names.extend(["it's \"$(false)\"\n", "日本語 .txt", &long].map(str::as_bytes));
    let path = |folder: &str, name| home.path().join(folder).join(OsStr::from_bytes(name));
    fs::create_dir_all(home.path().join("pages/sub")).unwrap();
    names.iter().for_each(|name| fs::write(path("pages", name), "text").unwrap());
    home.computes("mark", &[], names.len());
    for name in &names {
        assert_eq!(fs::read(path("out", name)).unwrap(), [name, &b"TEXT!"[..]].concat());
    }

    home.write("pages/a.b", "edited");
    assert_eq!(home.computes(r#"loud["a.b"]"#, &[], 1), "a.bEDITED!");
    home.remove("pages/sub");
    home.write("pages/new", "");
    home.computes("mark", &[], 1);
    assert_eq!((home.read("out/new").unwrap(), home.read("out/sub/result")), ("new!".into(), None));
    home.computes("mark", &["--set=mark=?"], names.len());
}

#[test]
fn an_extension_renames_the_results_and_a_clash_is_named() {
    let home = project(&format!("{EACH}extension = 'html'"));
    home.save("pages/a.md", "a");
    home.computes("mark", &[], 1);
    assert_eq!(home.read("out/a.html").unwrap(), "a.mdA!");
    home.save("pages/a.txt", "a");
    assert_has(&home.graph("run", &[]).stderr, &["`a.md` and `a.txt` would both give `a.html`"]);
}

#[test]
fn a_failure_names_its_member_and_the_others_are_kept() {
    let home = project(&EACH.replace("shell = '", "shell = 'test -s page; "));
    home.save("pages/good", "text");
    home.save("pages/empty.md", "");
    let ended = home.graph("run", &["-q"]);
    assert_eq!(ended.status.code(), Some(1));
    assert_has(&ended.stderr, &["`loud/empty_md`: the script exited with status 1"]);
    home.write("pages/empty.md", "mended");
    home.computes("mark", &[], 1);
}
