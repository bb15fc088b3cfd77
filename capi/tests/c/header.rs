//! The header says what the Rust code does.

use std::fmt::Write;
use std::{env, fs};

use ringport::Code;

use crate::commands::*;

#[test]
fn the_header_is_what_cbindgen_generates() {
    let config = cbindgen::Config::from_file(format!("{CAPI}/cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config);
    let mut generated = Vec::new();
    builder.with_src(format!("{CAPI}/src/lib.rs")).generate().unwrap().write(&mut generated);

    let path = format!("{CAPI}/include/ringport.h");
    if env::var_os("RINGPORT_WRITE_HEADER").is_some() {
        fs::write(&path, &generated).unwrap();
    }
    let fresh = tempfile::NamedTempFile::new().unwrap();
    fs::write(&fresh, generated).unwrap();
    // To accept a difference, run this test with RINGPORT_WRITE_HEADER=1.
    run(native("diff").args(["--unified", &path]).arg(fresh.path()));
}

#[test]
fn codes_have_the_numbers_and_names_that_rust_gives_them() {
    let codes = (1..=u16::MAX).filter(|&number| Code::from_number(number).number() == number);
    let codes = codes.map(|number| (number, Code::from_number(number).name()));
    let (mut body, mut expected) = (String::new(), String::new());
    for (number, name) in [(0, "OK")].into_iter().chain(codes) {
        let constant = format!("RINGPORT_{name}");
        writeln!(body, r#"printf("%d %s\n", {constant}, ringport_code_name({constant}));"#)
            .unwrap();
        writeln!(expected, "{number} {name}").unwrap();
    }
    let source = PREFIX.join("codes.c");
    let program =
        format!("#include <ringport.h>\n#include <stdio.h>\nint main(void) {{\n{body}}}\n");
    fs::write(&source, program).unwrap();
    assert_eq!(run(&mut native(compile(source))), expected);
}
